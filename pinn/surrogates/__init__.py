"""One approximation over the states and over some of a model's parameters.

Parameters do not move, so the equations at one set of them involve no other. The usual recipe is
therefore trained at some sets, and a network of radial units in the parameters joins the results.
This is stochastic collocation (Xiu and Hesthaven, 2005), with the kernel method of Rasmussen and
Williams (2006, chapters 2 and 5) in the place of polynomials.
"""
