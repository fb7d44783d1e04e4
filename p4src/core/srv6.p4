// SRv6 End.X and an IOAM trace. Programs include this by way of srv6.p4 or eldm_srv6.p4.

#ifndef ELDM_CORE_SRV6_P4
#define ELDM_CORE_SRV6_P4

#include "srv6_headers.p4"

#ifndef IOAM_NAMESPACE
#define IOAM_NAMESPACE 0
#endif

const bit<32> ELDM_PORT_TABLE_SIZE = 512;
const bit<32> ELDM_SID_TABLE_SIZE  = 1024;

enum bit<3> eldm_srv6_outcome_t {
    NOT_A_SID = 0,  // the packet is the including program's to forward
    FORWARDED = 1,
    REFUSED   = 2,  // by RFC 8754, section 5.1
    EXPIRED   = 3,  // RFC 8986, section 4.1, has Time Exceeded for this
    MALFORMED = 4   // and Parameter Problem for this
}

struct eldm_srv6_metadata_t {
    eldm_srv6_outcome_t outcome;
    bool                trace_is_malformed;
    bool                trace_is_full;
    bit<24>             node_id;
}

// Apply after extracting IPv6. It never rejects a packet for what its headers say, since most
// packets are not for a SID, and are no business of ours.
parser Srv6Parser(packet_in packet,
                  in eldm_ipv6_t ipv6,
                  out eldm_srv6_headers_t hdr,
                  inout eldm_srv6_metadata_t meta) {

    bit<32> option_bytes;  // of the hop-by-hop header, still to be extracted

    state start {
        transition select(ipv6.next_header) {
            ELDM_NEXT_HOP_BY_HOP: hop_by_hop;
            ELDM_NEXT_ROUTING: srh;
            default: accept;
        }
    }

    state hop_by_hop {
        packet.extract(hdr.hop_by_hop);
        option_bytes = 8 * (bit<32>)hdr.hop_by_hop.length;
        transition select(hdr.hop_by_hop.padding, hdr.hop_by_hop.option_type,
                          hdr.hop_by_hop.ioam_type) {
            (ELDM_TWO_BYTES_OF_PADDING, ELDM_OPTION_IOAM, ELDM_IOAM_PREALLOCATED): option_lengths;
            default: other_options;
        }
    }

    // The option must hold a trace's header, and lie within the hop-by-hop header.
    state option_lengths {
        meta.trace_is_malformed = hdr.hop_by_hop.option_length < 10
                                  || (bit<32>)hdr.hop_by_hop.option_length > option_bytes + 2;
        transition select(meta.trace_is_malformed) {
            true: other_options;
            default: trace;
        }
    }

    // RFC 9197, section 4.3: leave other namespaces alone. Nor is half a record written.
    state trace {
        packet.extract(hdr.trace);
        option_bytes = option_bytes - 8;
        meta.trace_is_malformed = 4 * (bit<32>)hdr.trace.remaining_length + 10
                                  > (bit<32>)hdr.hop_by_hop.option_length;
        bit<5> words = (bit<5>)hdr.trace.wants_node + (bit<5>)hdr.trace.wants_seconds
                       + (bit<5>)hdr.trace.wants_fraction + (bit<5>)hdr.trace.wants_transit;
        bool is_for_us = hdr.trace.namespace_id == IOAM_NAMESPACE && hdr.trace.node_length == words
                         && hdr.trace.wants_interfaces == 0 && hdr.trace.wants_more == 0;
        meta.trace_is_full = is_for_us && hdr.trace.remaining_length < (bit<7>)words;
        transition select(is_for_us && hdr.trace.overflow == 0 && !meta.trace_is_full
                          && !meta.trace_is_malformed) {
            true: free_room;
            default: other_options;
        }
    }

    state free_room {
        packet.extract(hdr.free_room,
                       32 * (bit<32>)(hdr.trace.remaining_length - (bit<7>)hdr.trace.node_length));
        option_bytes = option_bytes - 4 * (bit<32>)hdr.trace.remaining_length;
        transition select(hdr.trace.wants_node) { 1: node; default: after_node; }
    }

    state node     { packet.extract(hdr.node);     transition after_node; }
    state seconds  { packet.extract(hdr.seconds);  transition after_seconds; }
    state fraction { packet.extract(hdr.fraction); transition after_fraction; }
    state transit  { packet.extract(hdr.transit);  transition other_options; }

    state after_node {
        transition select(hdr.trace.wants_seconds) { 1: seconds; default: after_seconds; }
    }

    state after_seconds {
        transition select(hdr.trace.wants_fraction) { 1: fraction; default: after_fraction; }
    }

    state after_fraction {
        transition select(hdr.trace.wants_transit) { 1: transit; default: other_options; }
    }

    state other_options {
        packet.extract(hdr.other_options, 8 * option_bytes);
        transition select(hdr.hop_by_hop.next_header) {
            ELDM_NEXT_ROUTING: srh;
            default: accept;
        }
    }

    // RFC 8986, section 4.1, steps S02 and S08 to S09. The list runs backwards.
    state srh {
        packet.extract(hdr.srh);
        bit<9> segments = (bit<9>)hdr.srh.last_entry + 1;
        transition select(hdr.srh.routing_type == ELDM_ROUTING_TYPE_SEGMENT
                          && segments <= (bit<9>)(hdr.srh.length >> 1)
                          && hdr.srh.segments_left != 0
                          && (bit<9>)hdr.srh.segments_left <= segments) {
            true: next_segment;
            default: accept;
        }
    }

    state next_segment {
        packet.extract(hdr.later_segments, 128 * (bit<32>)(hdr.srh.segments_left - 1));
        packet.extract(hdr.next_segment);
        transition accept;
    }
}

// Apply in ingress to all IPv6, and forward it yourself only if the outcome is NOT_A_SID.
// Both tables follow the cables and the monitors, and know nothing of the probes' paths.
control Srv6Steering(inout eldm_ethernet_t ethernet,
                     inout eldm_ipv6_t ipv6,
                     inout eldm_srv6_headers_t hdr,
                     inout eldm_srv6_metadata_t meta,
                     inout standard_metadata_t standard_metadata) {

    direct_counter(CounterType.packets_and_bytes) sid_counter;
    eldm_mac_t next_hop = 0;

    // A SID ends in 32 bits for the switch, and 16 for the port.
    action end_x(eldm_mac_t mac) {
        meta.outcome = eldm_srv6_outcome_t.FORWARDED;
        meta.node_id = ipv6.destination[39:16];
        standard_metadata.egress_spec = (eldm_port_t)ipv6.destination[15:0];
        next_hop = mac;
    }

    // For the rest of the SIDs' prefix. If this switch routed those, a host could reach another
    // switch's SID over a link, which that switch trusts.
    action refuse() {
        meta.outcome = eldm_srv6_outcome_t.REFUSED;
    }

    action admit() {}

    // Only a port that has a SID here can be left by.
    table sids {
        key = {
            ipv6.destination : lpm @name("destination");
        }
        actions = {
            end_x;
            refuse;
            @defaultonly NoAction;
        }
        const default_action = NoAction;
        counters = sid_counter;
        size = ELDM_SID_TABLE_SIZE;
    }

    // And only these can be entered by.
    table trusted_ports {
        key = {
            standard_metadata.ingress_port : exact @name("in_port");
        }
        actions = {
            admit;
            @defaultonly NoAction;
        }
        const default_action = NoAction;
        size = ELDM_PORT_TABLE_SIZE;
    }

    apply {
        meta.outcome = eldm_srv6_outcome_t.NOT_A_SID;
        sids.apply();
        if (meta.outcome == eldm_srv6_outcome_t.FORWARDED) {
            if (!trusted_ports.apply().hit) {
                meta.outcome = eldm_srv6_outcome_t.REFUSED;
            } else if (!hdr.next_segment.isValid() || meta.trace_is_malformed) {
                meta.outcome = eldm_srv6_outcome_t.MALFORMED;
            } else if (ipv6.hop_limit <= 1) {
                meta.outcome = eldm_srv6_outcome_t.EXPIRED;
            } else {
                ipv6.hop_limit = ipv6.hop_limit - 1;
                hdr.srh.segments_left = hdr.srh.segments_left - 1;
                ipv6.destination = hdr.next_segment.address;
                ethernet.source = ethernet.destination;
                ethernet.destination = next_hop;
            }
        }
        if (meta.outcome != eldm_srv6_outcome_t.NOT_A_SID
            && meta.outcome != eldm_srv6_outcome_t.FORWARDED) {
            mark_to_drop(standard_metadata);
        }
    }
}

// Apply in egress, where the time spent in the switch is known.
control IoamStamping(in eldm_ipv6_t ipv6,
                     inout eldm_srv6_headers_t hdr,
                     in eldm_srv6_metadata_t meta,
                     in standard_metadata_t standard_metadata) {

    const bit<48> MICROSECONDS = 1_000_000;
    // P4 cannot divide. 2^68 / 10^6, rounded up, gives the exact quotient of any 48 bits.
    const bit<128> RECIPROCAL = 295_147_905_179_353;
    const bit<8>   RECIPROCAL_SHIFT = 68;
    // RFC 9197, section 4.4.2.5: nanoseconds in 31 bits, and the top bit alone for any more.
    const bit<48> LONGEST_TRANSIT_US = 2_147_483;
    const bit<32> TRANSIT_OVERFLOW = 0x8000_0000;

    bit<48> arrived;
    bit<48> transit;

    // In the POSIX format of RFC 9197, section 5.3, as Linux writes it. Headers that the trace
    // does not ask for are invalid, and so are not emitted.
    action write_record() {
        bit<48> seconds = (bit<48>)((bit<128>)arrived * RECIPROCAL >> RECIPROCAL_SHIFT);
        hdr.node.hop_limit = ipv6.hop_limit;
        hdr.node.id = meta.node_id;
        hdr.seconds.value = (bit<32>)seconds;
        hdr.fraction.value = (bit<32>)(arrived - seconds * MICROSECONDS);
        hdr.transit.value = 1000 * (bit<32>)transit;
        hdr.trace.remaining_length = hdr.trace.remaining_length - (bit<7>)hdr.trace.node_length;
    }

    apply {
        if (meta.outcome == eldm_srv6_outcome_t.FORWARDED) {
            if (hdr.free_room.isValid()) {
                arrived = standard_metadata.ingress_global_timestamp;
                transit = standard_metadata.egress_global_timestamp - arrived;
                write_record();
                if (transit > LONGEST_TRANSIT_US) {
                    hdr.transit.value = TRANSIT_OVERFLOW;
                }
            } else if (meta.trace_is_full) {
                hdr.trace.overflow = 1;
            }
        }
    }
}

#endif
