"""The two published tables that local constants miss, again with `Local(degree=1)`.

A cell reads *ours (Monte Carlo error) / published*. The rain fits use the default method and cross-validation.
"""

from dataclasses import replace

import cao_yao
import huang_li_wang
from common import arguments, show
from designs import curves_model, rain_model

import semimix_jax as sm


def with_lines(model):
    return model.map_forms(lambda form: replace(form, degree=1) if isinstance(form, sm.Local) else form)


def main():
    count, rows = arguments(__doc__, 200).replicates, []
    model = with_lines(rain_model("cv", local_weight=False))
    found = cao_yao.study(model, cao_yao.constant, count, cao_yao.TABLE_2["one-step"])
    show(f"Cao & Yao's Table 2, {count} replicates", [{"RMSE of": name, **row} for name, row in found.items()])
    for (scenario, n), (bandwidth, _, published, *_) in huang_li_wang.TABLE_6.items():
        if scenario != "a":
            design, model = huang_li_wang.SCENARIOS[scenario], with_lines(curves_model(bandwidth))
            rows.append({"Scenario": scenario, "n": n, **huang_li_wang.study(model, design, n, count, published)})
    show(f"Huang, Li & Wang's Table 6, M1, {count} replicates", rows)


if __name__ == "__main__":
    main()
