"""The linear step in x: minimise Σ hold (x − anchor)² + Σ price (K x − goal)².

One problem, with three ways to factor it. `choice.py` picks from the structure of K.
"""
