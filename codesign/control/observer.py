"""Keep the released import path of Sensors working."""

from codesign.control.sensors import Sensors as Sensors
