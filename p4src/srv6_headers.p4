// ELDM's IPv6, SRv6 and IOAM headers under short names, for a program that has none of its own.

#ifndef ELDM_SRV6_HEADERS_P4
#define ELDM_SRV6_HEADERS_P4

#include "core/srv6_headers.p4"
#include "headers.p4"

@noWarn("unused") typedef eldm_ipv6_address_t   ipv6_address_t;
@noWarn("unused") typedef eldm_ipv6_t           ipv6_t;
@noWarn("unused") typedef eldm_hop_by_hop_t     hop_by_hop_t;
@noWarn("unused") typedef eldm_trace_t          trace_t;
@noWarn("unused") typedef eldm_node_t           node_t;
@noWarn("unused") typedef eldm_word_t           word_t;
@noWarn("unused") typedef eldm_srh_t            srh_t;
@noWarn("unused") typedef eldm_segment_t        segment_t;
@noWarn("unused") typedef eldm_free_room_t      free_room_t;
@noWarn("unused") typedef eldm_other_options_t  other_options_t;
@noWarn("unused") typedef eldm_later_segments_t later_segments_t;
@noWarn("unused") typedef eldm_srv6_headers_t   srv6_headers_t;

@noWarn("unused") const bit<16> ETHERTYPE_IPV6       = ELDM_ETHERTYPE_IPV6;
@noWarn("unused") const bit<8>  NEXT_HOP_BY_HOP      = ELDM_NEXT_HOP_BY_HOP;
@noWarn("unused") const bit<8>  NEXT_ROUTING         = ELDM_NEXT_ROUTING;
@noWarn("unused") const bit<8>  ROUTING_TYPE_SEGMENT = ELDM_ROUTING_TYPE_SEGMENT;
@noWarn("unused") const bit<16> TWO_BYTES_OF_PADDING = ELDM_TWO_BYTES_OF_PADDING;
@noWarn("unused") const bit<8>  OPTION_IOAM          = ELDM_OPTION_IOAM;
@noWarn("unused") const bit<8>  IOAM_PREALLOCATED    = ELDM_IOAM_PREALLOCATED;
@noWarn("unused") const int     MAX_OPTION_BITS      = ELDM_MAX_OPTION_BITS;
@noWarn("unused") const int     MAX_TRACE_BITS       = ELDM_MAX_TRACE_BITS;
@noWarn("unused") const int     MAX_SEGMENT_BITS     = ELDM_MAX_SEGMENT_BITS;

#endif
