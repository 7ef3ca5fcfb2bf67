import ezdxf
import numpy as np
import pytest

from stopewatch import load_site
from stopewatch.errors import SiteError
from stopewatch.grid import Grid
from stopewatch.mine import workings
from stopewatch.mine.workings import read_workings
from tests.mines import small_site

CORNER = np.array([651000.0, 4767000.0, -300.0])
GRID = Grid(10.0, (21, 31, 11), tuple(CORNER.tolist()), "up")


def at(*offset):
    return tuple((CORNER + offset).tolist())


def read(tmp_path, draw, **options):
    document = ezdxf.new()
    draw(document, document.modelspace())
    document.saveas(tmp_path / "mine.dxf", **options)
    return read_workings(tmp_path / "mine.dxf", GRID)


def length(found):
    return np.linalg.norm(np.diff(found.segments, axis=1), axis=2).sum()


@pytest.mark.parametrize("form", ["asc", "bin"])
def test_lines_keep_their_centimetres_at_a_utm_northing(tmp_path, form):
    ends = [at(1.25, 2.51, 3), at(40, 50.07, 60)]
    found = read(tmp_path, lambda _, space: space.add_polyline3d(ends), fmt=form)
    assert found.segments == pytest.approx(np.array([ends]), abs=1e-6, rel=0)
    assert not found.flat


def test_curves_have_their_true_length_and_height(tmp_path):
    def draw(_, space):
        space.add_circle(at(100, 100, 20), 30)
        half_circle = [(*at(0, 50, 0)[:2], 1), (*at(40, 50, 0)[:2], 0)]
        space.add_lwpolyline(half_circle, "xyb", dxfattribs={"elevation": -280})

    found = read(tmp_path, draw)
    assert length(found) == pytest.approx(80 * np.pi, rel=0.003)
    assert np.all(found.segments[:, :, 2] == -280)


def test_a_block_is_placed_turned_and_scaled(tmp_path):
    def draw(document, space):
        document.blocks.new("drive").add_line((0, 0, 0), (10, 0, 0))
        space.add_blockref("drive", at(50, 50, 50), {"rotation": 90, "xscale": 2})

    assert (read(tmp_path, draw).segments - CORNER).tolist() == [[[50, 50, 50], [50, 70, 50]]]


@pytest.mark.parametrize("kind", ["faces", "polyface", "mesh"])
def test_an_edge_that_two_faces_share_is_drawn_once(tmp_path, kind):
    a, b, c, d = at(0, 0, 0), at(30, 0, 0), at(30, 40, 0), at(0, 40, 0)

    def draw(_, space):
        if kind == "faces":
            space.add_3dface([a, b, c])
            space.add_3dface([a, c, d])
        elif kind == "polyface":
            space.add_polyface().append_faces([[a, b, c], [a, c, d]])
        else:
            with space.add_mesh().edit_data() as mesh:
                mesh.vertices, mesh.faces = [a, b, c, d], [[0, 1, 2], [0, 2, 3]]

    assert length(read(tmp_path, draw)) == pytest.approx(2 * 30 + 2 * 40 + 50)


def test_text_hidden_layers_and_far_parts_are_left_out(tmp_path):
    def draw(document, space):
        document.layers.add("Old").off()
        space.add_line(at(0, 0, 0), at(9, 0, 0), {"layer": "old"})
        space.add_text("Level 3").set_placement(at(5, 5, 5))
        space.add_line(at(5000, 0, 0), at(5100, 0, 0))
        space.add_line(at(-900, 0, 0), at(900, 0, 0))  # it crosses the grid, with both ends far outside

    assert length(read(tmp_path, draw)) == 1800


@pytest.mark.parametrize(("hide", "metres"), [("0", 10 + 20), ("drives", 20), ("frozen", 0)])
def test_what_a_block_has_on_layer_0_shows_as_the_blocks_own_layer_does(tmp_path, hide, metres):
    def draw(document, space):
        drives = document.layers.add("drives")
        drives.freeze() if hide == "frozen" else document.layers.get(hide).off()
        block = document.blocks.new("drive")
        block.add_line((0, 0, 0), (10, 0, 0))
        block.add_line((0, 0, 0), (0, 20, 0), {"layer": "walls"})
        space.add_blockref("drive", at(50, 50, 50), {"layer": "Drives"})
        space.add_line(at(0, 0, 0), at(1, 0, 0), {"layer": "walls"})

    assert length(read(tmp_path, draw)) == metres + 1


def test_a_plan_without_heights_is_kept_and_marked(tmp_path):
    found = read(tmp_path, lambda _, space: space.add_line(at(0, 0, 0)[:2], (*at(9, 0, 0)[:2], 1e-6)))
    assert found.flat and length(found) == 9


def test_an_unusable_drawing_is_refused_with_its_cause(tmp_path, monkeypatch):
    with pytest.raises(SiteError, match=r"span \[0.0, 0.0, 1.0\] to .* in the grid's coordinates"):
        read(tmp_path, lambda _, space: space.add_line((0, 0, 1), (5, 5, 5)))
    with pytest.raises(SiteError, match="have no LINE"):
        read(tmp_path, lambda *_: None)
    monkeypatch.setattr(workings, "MAX_SEGMENTS", 5)
    with pytest.raises(SiteError, match="the limit is 5"):
        read(tmp_path, lambda _, space: space.add_circle(at(100, 100, 20), 30))
    whole = (path := tmp_path / "mine.dxf").read_bytes()
    for damaged in (b"", b"not a drawing", whole[: len(whole) // 2]):
        path.write_bytes(damaged)
        with pytest.raises(SiteError, match=r"workings mine\.dxf"):
            read_workings(path, GRID)


def test_a_site_that_names_a_missing_drawing_is_refused(tmp_path):
    site = small_site(tmp_path)
    site.write_text('workings = "gone.dxf"\n' + site.read_text())
    with pytest.raises(SiteError, match=r"workings: there is no file .*gone\.dxf"):
        load_site(site)
