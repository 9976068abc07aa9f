ptf #
#e                     # #s                     #
