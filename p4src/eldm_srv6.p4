// SRv6 End.X and an IOAM trace, for a v1model program with header types of its own. The program
// passes its fields, under whatever names they have. docs/own-program.md has the steps.

#ifndef ELDM_SRV6_FIELDS_P4
#define ELDM_SRV6_FIELDS_P4

#include "core/srv6.p4"

// Apply after extracting IPv6. It stops inside a segment list, so parse nothing behind one.
parser EldmSrv6Parser(packet_in packet,
                      in bit<8> next_header,
                      out eldm_srv6_headers_t hdr,
                      inout eldm_srv6_metadata_t meta) {

    Srv6Parser() extensions;

    state start {
        // Here and below, the fields that are not used are 0.
        eldm_ipv6_t ipv6 = { 0, 0, 0, 0, next_header, 0, 0, 0 };
        extensions.apply(packet, ipv6, hdr, meta);
        transition accept;
    }
}

// Apply in ingress to all IPv6, and forward it yourself only if the outcome is NOT_A_SID.
control EldmSrv6Steering(inout bit<48> destination_mac,
                         inout bit<48> source_mac,
                         inout bit<128> destination_ip,
                         inout bit<8> hop_limit,
                         inout eldm_srv6_headers_t hdr,
                         inout eldm_srv6_metadata_t meta,
                         inout standard_metadata_t standard_metadata) {

    Srv6Steering() steering;

    apply {
        eldm_ethernet_t ethernet = { destination_mac, source_mac, 0 };
        eldm_ipv6_t ipv6 = { 0, 0, 0, 0, 0, hop_limit, 0, destination_ip };
        steering.apply(ethernet, ipv6, hdr, meta, standard_metadata);

        destination_mac = ethernet.destination;
        source_mac = ethernet.source;
        destination_ip = ipv6.destination;
        hop_limit = ipv6.hop_limit;
    }
}

// Apply in egress, where the time spent in the switch is known.
control EldmIoamStamping(in bit<8> hop_limit,
                         inout eldm_srv6_headers_t hdr,
                         in eldm_srv6_metadata_t meta,
                         in standard_metadata_t standard_metadata) {

    IoamStamping() stamping;

    apply {
        eldm_ipv6_t ipv6 = { 0, 0, 0, 0, 0, hop_limit, 0, 0 };
        stamping.apply(ipv6, hdr, meta, standard_metadata);
    }
}

#endif
