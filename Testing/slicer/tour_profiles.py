"""The steps of the profiles tutorial, by clicks, for its screenshots."""

import tempfile

from Testing.slicer.profiles_support import demo_course, draw_box, run


def take(host, shot):
    panel = host.open("FFDDProfiles")
    ui = panel.ui
    run(host, panel, ui.demoButton)
    host.choose(ui.recipeBox, "CST_R")
    run(host, panel, ui.addRecipeButton)
    host.click_cell(ui.regionsList, 0)
    shot("recipe")

    host.click(ui.newTractButton)
    draw_box(host, panel, "Include", demo_course("CST_L", 0.5))
    shot("drawing")
    host.click(ui.removeTractButton)

    run(host, panel, ui.computeButton)
    host.click_cell(ui.stretchesList, 0)
    shot("change")

    with tempfile.TemporaryDirectory() as folder:
        run(host, panel, ui.demoStudyButton, folder)
        run(host, panel, ui.buildNormButton)
    ui.computeSection.collapsed = True
    host.click(ui.onTubeCheck)
    host.click_cell(ui.stretchesList, 0)
    shot("norm")
