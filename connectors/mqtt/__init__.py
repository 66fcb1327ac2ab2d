"""The bridge from MQTT to Kafka. MQTT has no offsets to go back to, so its readings enter through a topic."""
