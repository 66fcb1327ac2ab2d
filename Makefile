PORT ?= 9092
.PHONY: broker
broker:
	@exec python3 scripts/broker.py --port $(PORT)
