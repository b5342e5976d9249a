"""The README's tables, which repeat figures from the tables of docs/benchmarks.md."""

from tables import in_manual, publish

SIMULATIONS = {
    "Brusselator": "an oscillator, by SciPy's RK45",
    "Peroxide": "chemical rates, in Cantera",
    "Qubit": "a driven qubit, in QuTiP",
    "Bracket": "an elastic bracket, in scikit-fem",
    "Puts": "American options, in QuantLib",
    "Hits": "a fit to a sample of paths",
    "Frailty": "a simulated likelihood, with `fatol=0.01`",
}


def row(table, *start):
    """Return the cells that follow these first ones."""
    (found,) = (cells for cells in table if cells[: len(start)] == list(start))
    return found[len(start) :]


def work(cell):
    return f"**{cell}**" if float(cell) > 1 else cell


def jobs(tables):
    """Yield the job, whether it was tuned on, the peer, both counts solved, and the ratio."""
    ours, theirs = (row(tables["hessians"], name) for name in ("lean", "IPOPT"))
    yield "246 problems, with Hessians", "yes", "IPOPT", ours[0], theirs[0], ours[1]
    ours = row(tables["hessians"], "paper")
    yield "the same, in `paper`", "yes", "IPOPT", ours[0], theirs[0], ours[1]
    ours, theirs = (row(tables["bounds"], name) for name in ("lean", "TRB"))
    yield "143 with bounds", "not the starts", "GALAHAD's TRB", ours[1], theirs[1], ours[2]
    ours, theirs = (row(tables["squares"], "perturbed", name) for name in ("arqp", "trf"))
    yield "156 sums of squares", "not the starts", "SciPy's trf", ours[0], theirs[0], ours[1]
    both = row(tables["secant"], "`jac`", "BFGS")
    yield "246, with gradients", "yes", "BFGS", *both[:2], both[3]
    both = row(tables["secant"], "f", "BFGS, forward")
    yield "227, with f alone", "yes", "BFGS, forward differences", *both[:3]
    for given, peer in ("a noisy f", "COBYQA"), ("noisy residuals", "DFO-LS"):
        problems, *figures = row(tables["noise"], peer, "0.001")
        yield f"{problems}, with {given}", "no", peer, *figures
    ours, theirs = (row(tables["without-jac"], name) for name in ("arqp", "trf"))
    calls = f"{float(ours[5]) / float(theirs[5]):.2f}"
    yield (
        f"{ours[0]} hard curve fits, with no Jacobian",
        "no",
        "SciPy's trf",
        ours[4],
        theirs[4],
        calls,
    )


def truths(tables):
    """Yield a kind of run, their number, and the false successes of arqp and of SciPy."""
    table = tables["false-successes"]
    kinds = {
        "c and d from 1e-8 to 1e8": "f and x in units from 1e-8 to 1e8",
        "zero or symmetric starts": "a start from zeros, or a symmetric one",
        "a wrong entry in `jac`": "a wrong entry in the gradient",
    }
    for kind, words in kinds.items():
        cells = row(table, kind)
        yield [words, table[0][0].split()[1], cells[1], cells[5]]
    ours, theirs = (row(tables["random-fits"], "held-out", name) for name in ("arqp", "trf"))
    yield ["hard curve fits", ours[0], ours[1], theirs[1]]


def headline(tables):
    """Yield the name, the header and the rows of each table."""
    yield (
        "headline-truth",
        ["false successes at the defaults", "runs", "arqp", "SciPy"],
        [*truths(tables)],
    )
    header = ["problems", "tuned on", "peer", "arqp solves", "peer solves", "our evaluations / its"]
    yield "headline", header, [[*job[:-1], work(job[-1])] for job in jobs(tables)]
    table, rows = tables["ladder-aside"], []
    for name, words in SIMULATIONS.items():
        cells = {each[1]: work(each[2]) for each in table if each[0] == name}
        rows.append([words, cells.get("yes", ""), cells.get("no", "")])
    header = ["our work / that loop's", "with derivatives", "without"]
    yield "headline-simulations", header, rows


if __name__ == "__main__":
    for table in headline(in_manual()):
        publish(*table)
