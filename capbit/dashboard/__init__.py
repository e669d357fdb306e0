"""The live page, its API and its metrics. One more MQTT client, so it can slow no round."""
