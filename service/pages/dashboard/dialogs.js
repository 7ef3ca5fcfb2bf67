// The two things that the page asks for: who acts on an alert and why, and a token.

import { post, Refusal, setToken, token } from "./api.js";
import { byId, show } from "./dom.js";
import { words } from "./format.js";
import { live, poll } from "./live.js";

export const labelOf = (verb) => (verb === "accept" ? "Accept as the new normal" : words(verb));

/** `verb` is acknowledge, accept, shelve or unshelve. */
export function operate(alert, verb) {
  const dialog = byId("operate");
  const form = dialog.querySelector("form");
  const { by, reason, minutes, cancel, confirm } = form.elements;
  const error = form.querySelector(".error");
  const [shelving, accepting] = [verb === "shelve", verb === "accept"];
  show(byId("operate-title"), accepting ? labelOf(verb) : `${words(verb)} this ${alert.level}`);
  show(byId("operate-message"), alert.message);
  show(byId("reason-label"), shelving || accepting ? "Reason" : "Reason (optional)");
  show(confirm, words(verb));
  show(error);
  form.reset(); // the screen is shared, so the last person's name must not sign for the next
  byId("shelf").hidden = !shelving;
  byId("accepting").hidden = !accepting;
  reason.required = shelving || accepting;
  cancel.onclick = () => dialog.close();
  form.onsubmit = async (event) => {
    event.preventDefault();
    const body = { by: by.value.trim(), reason: reason.value.trim() || null };
    try {
      await post(`alerts/${alert.id}/${verb}`, shelving ? { ...body, minutes: Number(minutes.value) } : body);
      dialog.close();
      poll();
    } catch (cause) {
      show(error, cause instanceof Refusal ? `Not done: ${cause.message}.` : "The service did not answer.");
    }
  };
  dialog.showModal();
}

let prompted = null; // the refusal that the viewer has been asked about, so that Escape is respected

function askForToken() {
  const dialog = byId("token");
  const form = dialog.querySelector("form");
  const use = (value) => {
    setToken(value, form.elements.keep.checked);
    form.reset();
    dialog.close();
    poll().then(() => (prompted = null));
  };
  show(form.querySelector(".error"), token() && live.refusal && `Refused: ${live.refusal.message}.`);
  form.elements.forget.hidden = !token();
  form.elements.forget.onclick = () => use(null);
  form.onsubmit = (event) => {
    event.preventDefault();
    use(form.elements.token.value.trim());
  };
  if (!dialog.open) dialog.showModal();
}

export function tendToken() {
  const wanted = live.refusal && (live.refusal.status === 401 || token());
  byId("sign-in").hidden = !wanted && !token();
  byId("sign-in").onclick = askForToken;
  if (wanted && !prompted) askForToken();
  prompted = wanted ? live.refusal : null;
}
