// A program that BMv2 runs and the embedded switch must refuse: it keeps a register.

#include <core.p4>
#include <v1model.p4>

struct empty_t { }

parser MyParser(packet_in packet, out empty_t hdr, inout empty_t meta,
                inout standard_metadata_t standard_metadata) {
    state start { transition accept; }
}

control Nothing(inout empty_t hdr, inout empty_t meta) {
    apply { }
}

control MyIngress(inout empty_t hdr, inout empty_t meta,
                  inout standard_metadata_t standard_metadata) {
    register<bit<9>>(1) last_port;
    apply { last_port.write(0, standard_metadata.ingress_port); }
}

control MyEgress(inout empty_t hdr, inout empty_t meta,
                 inout standard_metadata_t standard_metadata) {
    apply { }
}

control MyDeparser(packet_out packet, in empty_t hdr) {
    apply { }
}

V1Switch(MyParser(), Nothing(), MyIngress(), MyEgress(), Nothing(), MyDeparser()) main;
