// Somebody else's program, with ELDM's SRv6 added as docs/own-program.md describes. It sends all
// other IPv6 out of port 3, and writes no stamps.

#include <core.p4>
#include <v1model.p4>

#include "srv6.p4"

struct headers_t {
    ethernet_t     ethernet;
    ipv6_t         ipv6;
    srv6_headers_t srv6;
}

struct metadata_t {
    srv6_metadata_t srv6;
}

parser MyParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                inout standard_metadata_t standard_metadata) {
    Srv6Parser() extensions;

    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV6: ipv6;
            default: accept;
        }
    }
    state ipv6 {
        packet.extract(hdr.ipv6);
        extensions.apply(packet, hdr.ipv6, hdr.srv6, meta.srv6);
        transition accept;
    }
}

control MyIngress(inout headers_t hdr, inout metadata_t meta,
                  inout standard_metadata_t standard_metadata) {
    Srv6Steering() srv6;

    apply {
        if (hdr.ipv6.isValid()) {
            srv6.apply(hdr.ethernet, hdr.ipv6, hdr.srv6, meta.srv6, standard_metadata);
            if (meta.srv6.outcome == srv6_outcome_t.NOT_A_SID) {
                standard_metadata.egress_spec = 3;
            }
        } else {
            mark_to_drop(standard_metadata);
        }
    }
}

control MyEgress(inout headers_t hdr, inout metadata_t meta,
                 inout standard_metadata_t standard_metadata) {
    apply { }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

control MyDeparser(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr); }
}

V1Switch(MyParser(), Nothing(), MyIngress(), MyEgress(), Nothing(), MyDeparser()) main;
