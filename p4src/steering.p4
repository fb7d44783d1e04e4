// Probe steering: the part of ELDM's data plane that another v1model program can include.

#ifndef ELDM_STEERING_P4
#define ELDM_STEERING_P4

#include "headers.p4"

#ifndef PROBE_TABLE_SIZE
#define PROBE_TABLE_SIZE 16384
#endif

const bit<8> REPLY_TTL = 64;

// Apply to unfragmented ICMP whose TTL is above 1. If `steered` comes back true, the packet has
// its egress port. If `reflected` does, its ICMP checksum needs updating.
control ProbeSteering(inout ethernet_t ethernet,
                      inout ipv4_t ipv4,
                      inout icmp_t icmp,
                      inout standard_metadata_t standard_metadata,
                      inout bool steered,
                      inout bool reflected) {

    direct_counter(CounterType.packets_and_bytes) probe_counter;

    // One hop along the flow's path. The TTL ends a probe that bad entries send in circles.
    action forward(port_t port) {
        standard_metadata.egress_spec = port;
        ipv4.ttl = ipv4.ttl - 1;
        steered = true;
    }

    // The last hop of a host-to-host flow, in either direction.
    action deliver(port_t port, mac_t mac) {
        ethernet.destination = mac;
        forward(port);
    }

    // The last hop of a loop. No host has the helper address, so answer in its name: to the
    // monitor this looks like any other echo reply, and stock ping can time it.
    action reflect(port_t port) {
        mac_t monitor_mac = ethernet.source;
        ethernet.source = ethernet.destination;
        ethernet.destination = monitor_mac;

        ipv4_address_t monitor = ipv4.source;
        ipv4.source = ipv4.destination;
        ipv4.destination = monitor;
        ipv4.ttl = REPLY_TTL;

        icmp.type = ICMP_ECHO_REPLY;
        standard_metadata.egress_spec = port;
        steered = true;
        reflected = true;
    }

    table probes {
        key = {
            // With the port in the key, a flow can visit a switch again and leave another way.
            standard_metadata.ingress_port : exact @name("in_port");
            ipv4.source                    : exact @name("source");
            ipv4.destination               : exact @name("destination");
            ipv4.tos                       : exact @name("tos");
        }
        actions = {
            forward;
            deliver;
            reflect;
            @defaultonly NoAction;
        }
        const default_action = NoAction;
        counters = probe_counter;
        size = PROBE_TABLE_SIZE;
    }

    apply {
        if (icmp.type == ICMP_ECHO_REQUEST || icmp.type == ICMP_ECHO_REPLY) {
            probes.apply();
        }
    }
}

#endif
