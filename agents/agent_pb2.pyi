from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DescribeRequest(_message.Message):
    __slots__ = ["destination"]
    DESTINATION_FIELD_NUMBER: _ClassVar[int]
    destination: str
    def __init__(self, destination: _Optional[str] = ...) -> None: ...

class Description(_message.Message):
    __slots__ = ["address", "lldp_frames", "mac", "max_probe_bytes", "max_rate", "obstacle"]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    LLDP_FRAMES_FIELD_NUMBER: _ClassVar[int]
    MAC_FIELD_NUMBER: _ClassVar[int]
    MAX_PROBE_BYTES_FIELD_NUMBER: _ClassVar[int]
    MAX_RATE_FIELD_NUMBER: _ClassVar[int]
    OBSTACLE_FIELD_NUMBER: _ClassVar[int]
    address: str
    lldp_frames: _containers.RepeatedScalarFieldContainer[bytes]
    mac: str
    max_probe_bytes: int
    max_rate: float
    obstacle: str
    def __init__(self, address: _Optional[str] = ..., mac: _Optional[str] = ..., max_rate: _Optional[float] = ..., lldp_frames: _Optional[_Iterable[bytes]] = ..., max_probe_bytes: _Optional[int] = ..., obstacle: _Optional[str] = ...) -> None: ...

class ProbeRequest(_message.Message):
    __slots__ = ["count", "gap_ms", "size_bytes", "targets", "timeout_ms"]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    GAP_MS_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    TARGETS_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_MS_FIELD_NUMBER: _ClassVar[int]
    count: int
    gap_ms: float
    size_bytes: int
    targets: _containers.RepeatedCompositeFieldContainer[Target]
    timeout_ms: float
    def __init__(self, targets: _Optional[_Iterable[_Union[Target, _Mapping]]] = ..., count: _Optional[int] = ..., gap_ms: _Optional[float] = ..., timeout_ms: _Optional[float] = ..., size_bytes: _Optional[int] = ...) -> None: ...

class ProbeResponse(_message.Message):
    __slots__ = ["events", "slowest_late_ms", "times"]
    class EventsEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    SLOWEST_LATE_MS_FIELD_NUMBER: _ClassVar[int]
    TIMES_FIELD_NUMBER: _ClassVar[int]
    events: _containers.ScalarMap[str, int]
    slowest_late_ms: float
    times: _containers.RepeatedCompositeFieldContainer[Times]
    def __init__(self, times: _Optional[_Iterable[_Union[Times, _Mapping]]] = ..., events: _Optional[_Mapping[str, int]] = ..., slowest_late_ms: _Optional[float] = ...) -> None: ...

class Target(_message.Message):
    __slots__ = ["destination", "tos"]
    DESTINATION_FIELD_NUMBER: _ClassVar[int]
    TOS_FIELD_NUMBER: _ClassVar[int]
    destination: str
    tos: int
    def __init__(self, destination: _Optional[str] = ..., tos: _Optional[int] = ...) -> None: ...

class Times(_message.Message):
    __slots__ = ["rtt_ms"]
    RTT_MS_FIELD_NUMBER: _ClassVar[int]
    rtt_ms: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, rtt_ms: _Optional[_Iterable[float]] = ...) -> None: ...
