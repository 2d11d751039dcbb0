"""Sensors, each in the file named after its type: from a state to cells, and the response there."""

from tbdrun.models.sensors.base import Sensor, SensorSpec

__all__ = ["Sensor", "build_sensor"]


def build_sensor(spec: SensorSpec) -> Sensor:
    sensor: Sensor = spec.part_class(spec)
    return sensor
