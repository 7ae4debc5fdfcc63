"""MQTT in and out, for the streaming service and for live nodes. Only `connection` needs paho-mqtt."""
