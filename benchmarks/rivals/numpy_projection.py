"""Expected cash flows under a multinomial logit in NumPy: a loop over months, with arrays over loans."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Logit:
    """Each move's log odds against staying put. Weights are moves × terms."""

    moves: list[tuple[int, int]]
    intercepts: Array
    static: dict[str, Array]
    seasons: Array
    knots: dict[str, Array]
    slopes: dict[str, Array]


def project(
    loans: dict[str, NDArray], economy: dict[str, Array], model: Logit, severity: float, months: int
) -> tuple[Array, Array]:
    """Monthly scheduled principal, prepayments, liquidations and interest, and each loan's expected credit loss.

    `economy` has a row for each month from now, and prices and unemployment have a column for each region.
    """
    count, rate, region = len(loans["balance"]), loans["rate"] / 12, loans["region"]
    static = model.intercepts[:, None] + sum(np.outer(w, loans[name]) for name, w in model.static.items())
    weights = np.hstack(list(model.slopes.values()))
    terms, chances = np.empty((weights.shape[1], count)), np.zeros((4, 6, count))
    # By state: the chance of being there, the expected balance and unpaid interest, and what the balance was
    # worth when it last paid.
    held = np.zeros((4, 4, count))
    held[0, 0], held[1, 0], held[3, 0] = 1, loans["balance"], loans["balance"]
    owed, discount = loans["balance"], np.ones(count)
    flows, loss = np.zeros((months, 4)), np.zeros(count)
    for t in range(months):
        prices = economy["prices"][t, region] / loans["first_price"]
        inputs = {
            "age": loans["age"] + t,
            "incentive": loans["rate"] - economy["market_rate"][t],
            "unemployment": economy["unemployment"][t, region],
            "house_price_change": prices - 1,
            "indexed_ltv": owed / (loans["valuation"] * prices),
        }
        row = 0
        for name, knots in model.knots.items():
            np.clip(inputs[name], knots[:-1, None], knots[1:, None], out=terms[row : row + len(knots) - 1])
            row += len(knots) - 1
        odds = np.exp(weights @ terms + static + model.seasons[:, [int(economy["month"][t]) - 1]])
        for state in range(4):
            own = [k for k, (start, _) in enumerate(model.moves) if start == state]
            stay = chances[state, state] = 1 / (1 + odds[own].sum(axis=0))
            for k in own:
                np.multiply(odds[k], stay, out=chances[state, model.moves[k][1]])
        held[2] += held[1] * rate
        chance, balance, interest, worth = moved = np.einsum("asn,stn->atn", held, chances)
        owed = owed * (1 + rate) - loans["instalment"]
        flows[t] = (
            (balance[0] + balance[4]).sum() - (chance[0] + chance[4]) @ owed,
            chance[4] @ owed,
            balance[5].sum(),
            (interest[0] + interest[4]).sum(),
        )
        discount /= 1 + rate
        loss += worth[5] - (1 - severity) * balance[5] * discount
        held = moved[:, :4]
        held[1, 0], held[2, 0], held[3, 0] = chance[0] * owed, 0, chance[0] * owed * discount
    return flows, loss
