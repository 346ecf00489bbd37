"""Measuring and tuning a panel. Most of it needs the `lab` extra; the daemon imports none of it.

The bench
  meters/, screens/   one module for each kind; `helpers` runs a user's program, or asks the user
  station             a meter before a screen, and all that it has read
  scatter, checkup    what the readings say of the meter, and of a bench that is in doubt
  sweeper             reads greys until they can be believed; `strays` finds those that stand out
  synthetic           a simulated panel, which shares no model with the rest

With a meter
  pairs, tap_check    taps as pairs of outputs; whether each follows its code
  model, tuning       a panel's response and string, fitted to readings; the full search
  flicker             the valley of flicker; `flicker_fit` has what readings say of it
  _vcom/              what moves VCOM along it, and the search; `vcom_trim` is that for a chip
  like_unit           the short way, for a unit that is like a first one
  _response           what that way knows of the first unit
  _grey_flicker       flicker and DC at each tap, and balancing
  _verdict/           the evidence on a unit, its checks, and the loop that assigns blame
  calibration         VCOM and the gamma together
  targets, report     what is aimed at; a picture of how near a sweep is

From a table
  measurements, grey_files   reading one
  grey_table                 one step of tuning, from greys
  fit, panel, taps, curve    codes from luminance against voltage; `plot` draws them

Without a light meter
  probing/, trim/     a board's wiring, with a voltmeter; a service menu
  waveform            a simulated bus's trace, for a logic analyser's viewer
"""

# As a share of the grey scale. A gamma that is off by 0.16 has this RMS error.
DEFAULT_TOLERANCE = 0.02


def default_tolerance(white_grey: int) -> float:
    return round(DEFAULT_TOLERANCE * white_grey, 2)
