"""Networks that forecast each pool's prepayment rate a month ahead."""
