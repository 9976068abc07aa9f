ptf ~
transmissivity_x  ~tx            ~
transmissivity_y  ~ty            ~
storativity       ~s             ~
rate              ~q             ~
