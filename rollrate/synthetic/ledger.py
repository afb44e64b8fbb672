"""What each loan owes and pays. Amounts are whole cents."""

import numpy as np
import polars as pl


class Ledger:
    """The accounts of a chunk of loans. Methods take the positions of the loans to act on."""

    def __init__(self, loans: pl.DataFrame) -> None:
        count = loans.height
        self.bearing = loans["original_balance"].to_numpy().copy()
        self.forborne = np.zeros(count)  # set aside by a modification, free of interest
        self.deferred = np.zeros(count)  # set aside by payment deferrals, free of interest
        self.rate = loans["rate"].to_numpy().copy()
        self.last_paid = loans["origination_month"].to_numpy().copy()
        self.maturity = self.last_paid + loans["term"].to_numpy()
        self.instalment = np.zeros(count)
        self._recast(np.arange(count))

        # This month's flows.
        self.due, self.principal, self.interest, self.extra = np.zeros((4, count))

    def balance(self, at: np.ndarray) -> np.ndarray:
        return (self.bearing[at] + self.forborne[at] + self.deferred[at]).round(2)

    def open_month(self, at: np.ndarray, month: int) -> None:
        owed = np.minimum(month, self.maturity[at]) - self.last_paid[at]
        self.due[at] = (self.instalment[at] * owed).round(2)
        self.principal[at] = self.interest[at] = self.extra[at] = 0

    def pay_through(self, at: np.ndarray, month: np.ndarray) -> None:
        """Pay every instalment due up to each loan's `month`."""
        while (owing := self.last_paid[at] < month).any():
            at, month = at[owing], month[owing]
            interest = self._monthly_interest(at)
            self.interest[at] += interest
            self._repay(at, self.instalment[at] - interest)
            self.last_paid[at] += 1

    def pay_extra(self, at: np.ndarray, share: np.ndarray) -> None:
        """A partial prepayment. It lowers the instalment and leaves the maturity alone."""
        self.extra[at] = (self.bearing[at] * share).round()
        self._repay(at, self.extra[at])
        self._recast(at)

    def pay_off(self, at: np.ndarray, month: int) -> None:
        self.principal[at] = self.balance(at)
        self.interest[at] = self._monthly_interest(at) * (month - self.last_paid[at])
        self.last_paid[at] = month

    def defer(self, at: np.ndarray) -> None:
        """Set aside the principal that a cure has just caught up, to be paid at the end."""
        self.deferred[at] = (self.deferred[at] + self.principal[at]).round(2)
        self.principal[at] = 0

    def modify(self, at: np.ndarray, kind: np.ndarray, month: int) -> None:
        """Add the unpaid interest to the balance, then ease the rate, the term or the principal."""
        self.bearing[at] += self._monthly_interest(at) * (month - self.last_paid[at])
        self.last_paid[at] = month
        self.rate[at] = (self.rate[at] - 0.005 * (kind == "rate")).round(5)
        self.maturity[at] += 120 * (kind == "term")
        self.forborne[at] = (0.15 * self.bearing[at] * (kind == "principal")).round(2)
        self.bearing[at] = (self.bearing[at] - self.forborne[at]).round(2)
        self._recast(at)

    def _monthly_interest(self, at: np.ndarray) -> np.ndarray:
        return (self.bearing[at] * self.rate[at] / 12).round(2)

    def _repay(self, at: np.ndarray, amount: np.ndarray) -> None:
        self.principal[at] += amount
        self.bearing[at] = (self.bearing[at] - amount).round(2)

    def _recast(self, at: np.ndarray) -> None:
        rate, remaining = self.rate[at] / 12, self.maturity[at] - self.last_paid[at]
        self.instalment[at] = (self.bearing[at] * rate / (1 - (1 + rate) ** -remaining)).round(2)
