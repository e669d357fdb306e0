"""A site in Home Assistant, by MQTT discovery."""
