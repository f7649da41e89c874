"""From a DataFrame to a plot: fit an SIR model to daily counts, and forecast two weeks."""

import matplotlib.pyplot as plt
import pandas as pd

import unifilter

# Made-up counts of the people who are ill, in a village of 1,000.
ill = [6, 9, 10, 17, 19, None, 44, 52, 81, 97, 141, 160, 211, 228]
table = pd.DataFrame({"time": pd.date_range("2024-03-02", periods=len(ill)), "ill": ill})

experiment = {
    "model": {"builtin": "sir", "constants": {"N": 1000}},
    "state": {
        "S": {"mean": 995, "sd": 0, "min": 0},
        "I": {"mean": 5, "sd": 2, "min": 0, "noise": 0.5},
        "R": {"mean": 0, "sd": 0, "min": 0},
    },
    "parameters": {"beta": {"mean": 0.5, "sd": 0.3, "min": 0}, "gamma": {"mean": 0.2, "sd": 0.1, "min": 0}},
    "time": {"start": "2024-03-01", "unit": "day"},
    "observations": {"channels": {"ill": {"of": "I", "sd": "sqrt(value)"}}},
}
result = unifilter.run(experiment, table, forecast="2 weeks")
for name, belief in result.parameters.items():
    print(f"{name} = {belief.mean[-1]:.3f} ± {belief.sd[-1]:.3f}")

assert result.forecast is not None
past, future = result.state["I"], result.forecast.state["I"]
plt.plot(result.time, past.mean, label="estimate")
plt.fill_between(result.time, past.mean - 1.645 * past.sd, past.mean + 1.645 * past.sd, alpha=0.25)
plt.plot(result.forecast.time, future.mean, label="forecast")
plt.fill_between(result.forecast.time, future.q05, future.q95, alpha=0.25)
plt.plot(table["time"], table["ill"], "k.", label="readings")
plt.legend()
plt.gcf().autofmt_xdate()
plt.savefig("epidemic.png")
