from lambdaloop.cli.output import AsJson, print_json, print_table


def rules(as_json: AsJson = False) -> None:
    """List the tuning rules, each with its model, source and advised range of lambda."""
    from lambdaloop.tuning.rules import RULES

    listed = {
        name: {"model": str(rule.shape), "lambda": rule.advice.text, "source": rule.source}
        for name, rule in RULES.items()
    }
    if as_json:
        print_json({"rules": listed})
        return
    rows = ([name, *about.values()] for name, about in listed.items())
    print_table(["rule", "model", "advised λ", "source"], rows)
    print("θ is the delay, τ the lag, τ3 the lead and β the inverse response.")
    print("simc-pi and simc-pid also take integrators, more lags and inverse response.")
