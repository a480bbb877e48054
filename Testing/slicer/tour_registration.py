"""The steps of the registration tutorial, by clicks, for its screenshots."""


def take(host, shot):
    panel = host.open("TransitiveRegistration")
    ui = panel.ui
    host.click(ui.demoButton)
    host.wait_until(lambda: not panel.busy)
    shot("visits")
    host.click(ui.registerButton)
    host.wait_until(lambda: panel.logic.results.figures.get("pairwise", {}).get("eta_mm", 0) > 0.01)
    shot("running")
    host.wait_until(lambda: not panel.busy)
    host.choose(ui.viewCombo, "Checkerboard")
    shot("results")
    host.choose(ui.viewCombo, "Discrepancy map: pairwise")
    host.choose(ui.pairsMethodCombo, "Pairwise")
    host.reveal(ui.profilesButton)
    shot("discrepancy")
