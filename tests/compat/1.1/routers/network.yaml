format: eldm.network/1
name: ring-3
switches:
- {name: s1, ports: 3}
- {name: s2, ports: 3}
- {name: s3, ports: 3}
links:
- {from: s1, from_port: 2, to: s2, to_port: 2, sid: 'fd00:e1d:0:1::2', reverse_sid: 'fd00:e1d:0:1::1'}
- {from: s2, from_port: 3, to: s3, to_port: 2, sid: 'fd00:e1d:0:2::2', reverse_sid: 'fd00:e1d:0:2::1'}
- {from: s3, from_port: 3, to: s1, to_port: 3, sid: 'fd00:e1d:0:3::2', reverse_sid: 'fd00:e1d:0:3::1'}
monitors:
- {switch: s1, port: 1, address: 'fd00::1:0'}
agents: ['127.0.0.1:9811']
