"""How close `optimal` comes to independent reference optima: python -m benchmarks.optimality"""

import argparse

import pandas as pd

from benchmarks.random_problems import trial


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120)
    table = pd.DataFrame(map(trial, range(parser.parse_args(arguments).problems)))
    columns = {
        "problems": ("seed", "size"),
        "optimal": ("status", lambda status: int((status == "optimal").sum())),
        "median excess": ("excess", "median"),
        "worst excess": ("excess", "max"),
        "Boole's median": ("boole_excess", "median"),
        "median bound": ("bound_excess", "median"),
        "highest bound": ("bound_excess", "max"),
        "least risk": ("risk_used", "min"),
        "most risk": ("risk_used", "max"),
    }
    both = pd.concat([table, table.assign(kind="all")])
    print("Costs above the reference, in shares of its gap to the deterministic cost;")
    print("risks by quadrature, in shares of epsilon.")
    print(both.groupby("kind", sort=False).agg(**columns).round(4).to_string())
    print("\nWorst cases:")
    print(table.nlargest(3, "excess").round(4).to_string(index=False))


if __name__ == "__main__":
    main()
