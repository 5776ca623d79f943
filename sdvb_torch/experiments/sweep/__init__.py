"""A sweep, in the order in which it runs. Nothing flows back.

`plan` unrolls a config into curves, and `checking` refuses bad ones. `prepare` finishes each curve's receiver
at a point, and `count` takes batches until the stopping rule is met. `grid` and `search` choose the points,
`ledger` keeps their records, and `run` joins all of it to a folder and its report.
"""
