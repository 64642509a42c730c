"""A model's diagram: what reaches the page, and what `check` refuses."""

import re

import pytest

from softgauge import InputError
from softgauge.servers.http.diagram import read_diagram
from softgauge.servers.preflight import load_installation
from softgauge_estimators.plants import PLANTS, load_plant
from tests.service.runtime.support import HEAD, config, rigged

NAMES = {"estimate": {"level"}, "signal": {"inflow"}}
OPENING = (
    '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" viewBox="0 0 9 9">'
)


def read(tmp_path, text):
    (tmp_path / "tank.svg").write_text(text)
    return read_diagram(tmp_path / "tank.svg", NAMES)


def elements(element):
    yield element
    for child in element["children"]:
        if not isinstance(child, str):
            yield from elements(child)


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("<script>run()</script>", "may not have a script"),
        ('<h:script xmlns:h="http://www.w3.org/1999/xhtml"/>', "may not have a script"),
        ('<rect onClick="run()"/>', "a script, such as onClick"),
        ('<a href="#x"><rect/></a>', "may not have <a>"),
        ('<set attributeName="href" to="x"/>', "may not have <set>"),
        ("<foreignObject/>", "plain SVG text"),
        ('<image href="photo.png"/>', "draw it with shapes"),
        ("<style>rect {fill: red}</style>", "presentation attributes"),
        ('<use xlink:href="parts.svg#pump"/>', "may not load anything, such as 'parts.svg#pump'"),
        ('<use href="data:image/svg+xml,x"/>', "may not load anything"),
        ('<rect fill="URL(parts.svg#red)"/>', "may not load"),
        ('<rect fill="u\\72l(parts.svg#red)"/>', "may not load"),
        ("<rect style=\"opacity: 1; fill: url( 'parts.svg#red' )\"/>", "may not load"),
        ('<text data-estimate="levle"/>', "unknown estimate 'levle'"),
        ('<text data-signal="level"/>', "unknown signal 'level'"),
        ('<rect data-signal="inflow"/>', "must be on a text or its group"),
        ("<g>" * 60 + "</g>" * 60, "nested"),
        ("<g>", "not XML"),
    ],
)
def test_what_could_run_or_load_or_is_misspelt_is_refused_with_its_line(tmp_path, body, problem):
    with pytest.raises(InputError, match=rf"tank\.svg, line 2: .*{re.escape(problem)}"):
        read(tmp_path, f"{OPENING}\n{body}</svg>")


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "not XML"),
        ("<html/>", "must start with <svg>"),
        ('<svg width="10mm" height="10mm"/>', "needs a viewBox"),
        ('<!DOCTYPE svg [<!ENTITY note SYSTEM "note.txt">]><svg>&note;</svg>', "may not declare an entity"),
        ('<?xml version="1.0" encoding="nonsense"?><svg/>', "encoding"),
        (f"{OPENING}{' ' * 1_000_000}</svg>", "larger than 1 MB"),
    ],
    ids=lambda each: each[:30],
)
def test_a_file_that_is_no_usable_drawing_is_refused(tmp_path, text, problem):
    with pytest.raises(InputError, match=problem):
        read(tmp_path, text)


def test_a_drawing_program_s_file_keeps_its_look_and_loses_the_rest(tmp_path):
    drawing = read(
        tmp_path,
        """<?xml version="1.0"?><?xml-stylesheet href="look.css"?><!-- drawn by a program -->
        <svg xmlns="http://www.w3.org/2000/svg" xmlns:own="urn:program"
             width="200px" height="100" own:zoom="2">
          <own:view><rect/></own:view><metadata>notes</metadata>
          <use id="toast" class="top pipe" href="#pump" fill="red" tabindex="1" transform="rotate(9)"
               style="fill: rgb(1, 2, 3); marker-end: url('#tip'); position: fixed"/>
          <text data-estimate="level">a &lt; b</text>
        </svg>""",
    )
    use = {"id": "diagram-toast", "class": "diagram-top diagram-pipe", "href": "#diagram-pump"}
    use |= {"fill": "rgb(1, 2, 3)", "transform": "rotate(9)", "marker-end": "url(#diagram-tip)"}
    assert drawing == {
        "tag": "svg",
        "attributes": {"viewBox": "0 0 200 100"},
        "children": [
            {"tag": "use", "attributes": use, "children": []},
            {"tag": "text", "attributes": {"data-estimate": "level"}, "children": ["a < b"]},
        ],
    }


def test_loading_a_configuration_names_the_sensor_the_file_and_the_line(tmp_path):
    (tmp_path / "tank.svg").write_text(f"{OPENING}\n\n<script/></svg>")
    (tmp_path / "tank.py").write_text(
        'from softgauge import Model\nmodel = Model("tank")\nlevel = model.state("level", "m", initial=1)\n'
        'model.derivative(level, -level)\nmodel.show_diagram("tank.svg")\n'
    )
    (tmp_path / "site.toml").write_text(
        f'{HEAD}[sensors.t]\nmodel = "tank.py:model"\nestimator = "open_loop"'
    )
    with pytest.raises(InputError, match=r"sensors\.t\.model: diagram .*tank\.svg, line 3: .* script"):
        load_installation(tmp_path / "site.toml")


@pytest.mark.parametrize("plant", PLANTS)
async def test_a_plant_s_diagram_has_its_headline_and_every_signal_that_it_needs(tmp_path, plant):
    async with rigged(tmp_path, config(plant=plant)) as rig:
        description = await rig.get("/model")
    marks = [each["attributes"] for each in elements(description["diagram"])]
    model = load_plant(plant).build()
    needed = {*model.measurements, *(name for name, each in model.inputs.items() if not each.optional)}
    assert needed <= {each.get("data-signal") for each in marks}
    assert model.headline in {each.get("data-estimate") for each in marks}


def test_a_column_of_another_shape_has_no_diagram():
    assert load_plant("column").build(trays=20).diagram is None
