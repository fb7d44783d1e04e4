format: eldm.network/1
name: ring-3
switches:
- {name: s1, address: '127.0.0.1:9559', device_id: 1, ports: 3}
- {name: s2, address: '127.0.0.1:9560', device_id: 1, ports: 3}
- {name: s3, address: '127.0.0.1:9561', device_id: 1, ports: 3}
links:
- {from: s1, from_port: 2, to: s2, to_port: 2}
- {from: s2, from_port: 3, to: s3, to_port: 2}
- {from: s3, from_port: 3, to: s1, to_port: 3}
monitors:
- {switch: s1, port: 1, address: 10.0.0.1, mac: '02:00:0a:00:00:01'}
agents: ['127.0.0.1:9811']
