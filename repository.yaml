name: bms-gateway
