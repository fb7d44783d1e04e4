// The headers of a probe that carries its own path (RFC 8754) and collects stamps (RFC 9197, 9486).

#ifndef ELDM_CORE_SRV6_HEADERS_P4
#define ELDM_CORE_SRV6_HEADERS_P4

#include "headers.p4"

typedef bit<128> eldm_ipv6_address_t;

@noWarn("unused") const bit<16> ELDM_ETHERTYPE_IPV6       = 0x86dd;
const bit<8>  ELDM_NEXT_HOP_BY_HOP      = 0;
const bit<8>  ELDM_NEXT_ROUTING         = 43;
const bit<8>  ELDM_ROUTING_TYPE_SEGMENT = 4;
const bit<16> ELDM_TWO_BYTES_OF_PADDING = 0x0100;  // PadN, with no data
const bit<8>  ELDM_OPTION_IOAM          = 0x31;
const bit<8>  ELDM_IOAM_PREALLOCATED    = 0;

// The most that the length fields can describe.
const int ELDM_MAX_OPTION_BITS  = 255 * 64;
const int ELDM_MAX_TRACE_BITS   = 127 * 32;
const int ELDM_MAX_SEGMENT_BITS = 127 * 128;

header eldm_ipv6_t {
    bit<4>              version;
    bit<8>              traffic_class;
    bit<20>             flow_label;
    bit<16>             payload_length;
    bit<8>              next_header;
    bit<8>              hop_limit;
    eldm_ipv6_address_t source;
    eldm_ipv6_address_t destination;
}

// Every such header has these eight bytes. The last six are named for the case that IOAM comes
// first, behind the padding that aligns it.
header eldm_hop_by_hop_t {
    bit<8>  next_header;
    bit<8>  length;         // in units of 8 bytes, after these
    bit<16> padding;
    bit<8>  option_type;
    bit<8>  option_length;  // in bytes, from the next field on
    bit<8>  reserved;
    bit<8>  ioam_type;
}

// Records fill a trace from its end, so the free room comes first.
header eldm_trace_t {
    bit<16> namespace_id;
    bit<5>  node_length;       // of one record, in words of 4 bytes
    bit<1>  overflow;
    bit<3>  other_flags;
    bit<7>  remaining_length;  // of the free room, in words
    bit<1>  wants_node;        // the trace type, bit by bit
    bit<1>  wants_interfaces;
    bit<1>  wants_seconds;
    bit<1>  wants_fraction;
    bit<1>  wants_transit;
    bit<19> wants_more;
    bit<8>  reserved;
}

header eldm_node_t {
    bit<8>  hop_limit;
    bit<24> id;
}

header eldm_word_t {
    bit<32> value;
}

header eldm_srh_t {
    bit<8>  next_header;
    bit<8>  length;  // in units of 8 bytes, after these
    bit<8>  routing_type;
    bit<8>  segments_left;
    bit<8>  last_entry;
    bit<8>  flags;
    bit<16> tag;
}

header eldm_segment_t {
    eldm_ipv6_address_t address;
}

// A switch needs one record and one segment. These carry what lies in front of them, unread.
header eldm_free_room_t      { varbit<ELDM_MAX_TRACE_BITS>   bits; }
header eldm_other_options_t  { varbit<ELDM_MAX_OPTION_BITS>  bits; }
header eldm_later_segments_t { varbit<ELDM_MAX_SEGMENT_BITS> bits; }

// In wire order, so that a deparser can emit the whole.
struct eldm_srv6_headers_t {
    eldm_hop_by_hop_t     hop_by_hop;
    eldm_trace_t          trace;
    eldm_free_room_t      free_room;
    eldm_node_t           node;
    eldm_word_t           seconds;
    eldm_word_t           fraction;
    eldm_word_t           transit;
    eldm_other_options_t  other_options;
    eldm_srh_t            srh;
    eldm_later_segments_t later_segments;
    eldm_segment_t        next_segment;
}

#endif
