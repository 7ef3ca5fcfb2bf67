"""The past events that a command line names: pick files or a data folder, between two times."""

from argparse import Namespace

from service.console.named_files import events_in_all, files_in, moment, spelling_in
from stopewatch.errors import StopewatchError
from stopewatch.events import Event, first_arrival
from stopewatch.mine.site import Site, load_site
from stopewatch.proving.replay import in_order
from stopewatch.readers.rules import Rules
from stopewatch.record import amendments
from stopewatch.record.events import with_picks
from stopewatch.record.folder import DataFolder


def history_in(args: Namespace) -> tuple[Site, list[Event]]:
    """Oldest first. With a data folder, the site is as it was amended by the last of them."""
    if bool(args.files) == bool(args.data):
        raise StopewatchError("give either pick files or --data")
    site = load_site(args.site)
    start, end = (when.timestamp() if when else None for when in (moment(args, "start"), moment(args, "end")))
    if args.data:
        with DataFolder(args.data).reading() as db:
            events, version = with_picks(db, start, end)
            return amendments.site_at(db, site, version), in_order(events)

    def is_wanted(event: Event) -> bool:
        seconds = (first_arrival(event) or 0) / 1e6
        return (start is None or seconds >= start) and (end is None or seconds < end)

    rules = Rules.of(site).spelled(spelling_in(args))
    return site, in_order(filter(is_wanted, events_in_all(files_in(args.files), rules)))
