"""Checks a board's wiring with a voltmeter. Nothing here needs the `lab` extra.

  subject     a chip as it is described, and the codes that it may be given
  spacing     tables that keep neighbouring outputs close, and the ways between them
  replies     the volts in what a voltmeter prints
  voltmeters  a person, a program or the simulator
  probe       sets codes and takes readings
  levels      whether readings agree with some voltages, and which references they imply
  suspects    what each fault would put on a pin
  spot_check  the few readings of each chip
  diagnosis   the fewest faults that explain those readings
  pin_walk    the readings of every pin, and what they show
  findings    the faults' names, and what to do about them
  inspection  all of that, for the chips of one bus
  report      the results as a record

It shares nothing with the chip models in `daemon/sim/`, on which it is tested.
"""
