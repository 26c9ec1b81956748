"""Plot what moved during a run's training. Under changes there is nothing, since training met another problem."""

import numpy as np
from matplotlib.figure import Figure

from codesign.profiles.parameters import Parameters
from codesign.reports.entry import Entry
from codesign.reports.figures import histories
from codesign.reports.logged import logged_curves


def positions(entry: Entry) -> Figure | None:
    """Plot the positions over training, from the history that GridRounding left in the checkpoint."""
    if entry.evaluation["changes"]:
        return None
    history = entry.saved.checkpoint.get("callbacks", {}).get("GridRounding", {})
    updates = [*map(int, history.get("updates", [])), entry.saved.updates]
    layouts = [*(layout.numpy() for layout in history.get("layouts", [])), entry.loop.design.layout]
    return histories.positions(entry.scene, updates, np.array(layouts))


def parameters(entry: Entry) -> Figure | None:
    """Plot the learned parameters over training, if the run has any and its logger has kept them."""
    if entry.evaluation["changes"]:
        return None
    saved, final = entry.saved, entry.loop.design.learned.numbers()
    tags = {name: f"parameter/{name}" for name in final}
    logged = logged_curves(saved.folder, list(tags.values()), saved.updates) if tags else {}
    curves = {name: [*logged[tag], (saved.updates, final[name])] for name, tag in tags.items() if logged.get(tag)}
    stated = saved.config["model"]["problem"]
    return histories.parameters(entry.scene, curves, Parameters(stated["parameters"]).learned) if curves else None
