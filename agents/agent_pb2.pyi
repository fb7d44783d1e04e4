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
    __slots__ = ["address", "allowed", "allowed_labels", "carries_compressed", "carries_labels", "carries_paths", "ipv6_addresses", "lldp_frames", "mac", "max_probe_bytes", "max_rate", "obstacle", "watches"]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    ALLOWED_FIELD_NUMBER: _ClassVar[int]
    ALLOWED_LABELS_FIELD_NUMBER: _ClassVar[int]
    CARRIES_COMPRESSED_FIELD_NUMBER: _ClassVar[int]
    CARRIES_LABELS_FIELD_NUMBER: _ClassVar[int]
    CARRIES_PATHS_FIELD_NUMBER: _ClassVar[int]
    IPV6_ADDRESSES_FIELD_NUMBER: _ClassVar[int]
    LLDP_FRAMES_FIELD_NUMBER: _ClassVar[int]
    MAC_FIELD_NUMBER: _ClassVar[int]
    MAX_PROBE_BYTES_FIELD_NUMBER: _ClassVar[int]
    MAX_RATE_FIELD_NUMBER: _ClassVar[int]
    OBSTACLE_FIELD_NUMBER: _ClassVar[int]
    WATCHES_FIELD_NUMBER: _ClassVar[int]
    address: str
    allowed: _containers.RepeatedScalarFieldContainer[str]
    allowed_labels: _containers.RepeatedScalarFieldContainer[str]
    carries_compressed: bool
    carries_labels: bool
    carries_paths: bool
    ipv6_addresses: _containers.RepeatedScalarFieldContainer[str]
    lldp_frames: _containers.RepeatedScalarFieldContainer[bytes]
    mac: str
    max_probe_bytes: int
    max_rate: float
    obstacle: str
    watches: bool
    def __init__(self, address: _Optional[str] = ..., mac: _Optional[str] = ..., max_rate: _Optional[float] = ..., lldp_frames: _Optional[_Iterable[bytes]] = ..., max_probe_bytes: _Optional[int] = ..., obstacle: _Optional[str] = ..., watches: bool = ..., carries_paths: bool = ..., ipv6_addresses: _Optional[_Iterable[str]] = ..., allowed: _Optional[_Iterable[str]] = ..., carries_labels: bool = ..., allowed_labels: _Optional[_Iterable[str]] = ..., carries_compressed: bool = ...) -> None: ...

class Duty(_message.Message):
    __slots__ = ["every", "expected_ms", "key", "size_bytes", "target"]
    EVERY_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_MS_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    every: int
    expected_ms: float
    key: int
    size_bytes: int
    target: Target
    def __init__(self, key: _Optional[int] = ..., target: _Optional[_Union[Target, _Mapping]] = ..., size_bytes: _Optional[int] = ..., every: _Optional[int] = ..., expected_ms: _Optional[float] = ...) -> None: ...

class Observations(_message.Message):
    __slots__ = ["detoured", "events", "key", "now_s", "packed_results", "packed_stamps", "packed_traces", "rtt_ms", "send_error", "sent_s", "traces"]
    class EventsEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    DETOURED_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    NOW_S_FIELD_NUMBER: _ClassVar[int]
    PACKED_RESULTS_FIELD_NUMBER: _ClassVar[int]
    PACKED_STAMPS_FIELD_NUMBER: _ClassVar[int]
    PACKED_TRACES_FIELD_NUMBER: _ClassVar[int]
    RTT_MS_FIELD_NUMBER: _ClassVar[int]
    SEND_ERROR_FIELD_NUMBER: _ClassVar[int]
    SENT_S_FIELD_NUMBER: _ClassVar[int]
    TRACES_FIELD_NUMBER: _ClassVar[int]
    detoured: _containers.RepeatedScalarFieldContainer[int]
    events: _containers.ScalarMap[str, int]
    key: _containers.RepeatedScalarFieldContainer[int]
    now_s: float
    packed_results: bytes
    packed_stamps: bytes
    packed_traces: bytes
    rtt_ms: _containers.RepeatedScalarFieldContainer[float]
    send_error: str
    sent_s: _containers.RepeatedScalarFieldContainer[float]
    traces: _containers.RepeatedCompositeFieldContainer[Trace]
    def __init__(self, key: _Optional[_Iterable[int]] = ..., sent_s: _Optional[_Iterable[float]] = ..., rtt_ms: _Optional[_Iterable[float]] = ..., now_s: _Optional[float] = ..., events: _Optional[_Mapping[str, int]] = ..., send_error: _Optional[str] = ..., traces: _Optional[_Iterable[_Union[Trace, _Mapping]]] = ..., detoured: _Optional[_Iterable[int]] = ..., packed_results: _Optional[bytes] = ..., packed_traces: _Optional[bytes] = ..., packed_stamps: _Optional[bytes] = ...) -> None: ...

class Orders(_message.Message):
    __slots__ = ["in_doubt", "packs", "schedule"]
    IN_DOUBT_FIELD_NUMBER: _ClassVar[int]
    PACKS_FIELD_NUMBER: _ClassVar[int]
    SCHEDULE_FIELD_NUMBER: _ClassVar[int]
    in_doubt: _containers.RepeatedScalarFieldContainer[int]
    packs: bool
    schedule: Schedule
    def __init__(self, schedule: _Optional[_Union[Schedule, _Mapping]] = ..., in_doubt: _Optional[_Iterable[int]] = ..., packs: bool = ...) -> None: ...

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

class Schedule(_message.Message):
    __slots__ = ["duties", "gap_ms", "timeout_ms"]
    DUTIES_FIELD_NUMBER: _ClassVar[int]
    GAP_MS_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_MS_FIELD_NUMBER: _ClassVar[int]
    duties: _containers.RepeatedCompositeFieldContainer[Duty]
    gap_ms: float
    timeout_ms: float
    def __init__(self, duties: _Optional[_Iterable[_Union[Duty, _Mapping]]] = ..., gap_ms: _Optional[float] = ..., timeout_ms: _Optional[float] = ...) -> None: ...

class Target(_message.Message):
    __slots__ = ["destination", "labels", "own_address", "segments", "stamps", "tos", "via", "visits"]
    DESTINATION_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    OWN_ADDRESS_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    STAMPS_FIELD_NUMBER: _ClassVar[int]
    TOS_FIELD_NUMBER: _ClassVar[int]
    VIA_FIELD_NUMBER: _ClassVar[int]
    VISITS_FIELD_NUMBER: _ClassVar[int]
    destination: str
    labels: _containers.RepeatedScalarFieldContainer[int]
    own_address: str
    segments: bytes
    stamps: int
    tos: int
    via: bytes
    visits: int
    def __init__(self, destination: _Optional[str] = ..., tos: _Optional[int] = ..., segments: _Optional[bytes] = ..., stamps: _Optional[int] = ..., via: _Optional[bytes] = ..., visits: _Optional[int] = ..., own_address: _Optional[str] = ..., labels: _Optional[_Iterable[int]] = ...) -> None: ...

class Times(_message.Message):
    __slots__ = ["rtt_ms"]
    RTT_MS_FIELD_NUMBER: _ClassVar[int]
    rtt_ms: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, rtt_ms: _Optional[_Iterable[float]] = ...) -> None: ...

class Trace(_message.Message):
    __slots__ = ["key", "rtt_ms", "sent_s", "stamps_ms", "transit_ms"]
    KEY_FIELD_NUMBER: _ClassVar[int]
    RTT_MS_FIELD_NUMBER: _ClassVar[int]
    SENT_S_FIELD_NUMBER: _ClassVar[int]
    STAMPS_MS_FIELD_NUMBER: _ClassVar[int]
    TRANSIT_MS_FIELD_NUMBER: _ClassVar[int]
    key: int
    rtt_ms: float
    sent_s: float
    stamps_ms: bytes
    transit_ms: bytes
    def __init__(self, key: _Optional[int] = ..., sent_s: _Optional[float] = ..., rtt_ms: _Optional[float] = ..., stamps_ms: _Optional[bytes] = ..., transit_ms: _Optional[bytes] = ...) -> None: ...
