// Probe steering by ToS. Programs include this by way of steering.p4 or eldm_tos.p4.

#ifndef ELDM_CORE_TOS_P4
#define ELDM_CORE_TOS_P4

#include "headers.p4"

#ifndef PROBE_TABLE_SIZE
#define PROBE_TABLE_SIZE 16384
#endif

const bit<8> ELDM_REPLY_TTL = 64;

// Apply to unfragmented ICMP whose TTL is above 1. If `steered` comes back true, the packet has
// its egress port. If `reflected` does, its ICMP checksum needs updating.
control ProbeSteering(inout eldm_ethernet_t ethernet,
                      inout eldm_ipv4_t ipv4,
                      inout eldm_icmp_t icmp,
                      inout standard_metadata_t standard_metadata,
                      inout bool steered,
                      inout bool reflected) {

    direct_counter(CounterType.packets_and_bytes) probe_counter;

    // One hop along the flow's path. The TTL ends a probe that bad entries send in circles.
    action forward(eldm_port_t port) {
        standard_metadata.egress_spec = port;
        ipv4.ttl = ipv4.ttl - 1;
        steered = true;
    }

    // The last hop of a host-to-host flow, in either direction.
    action deliver(eldm_port_t port, eldm_mac_t mac) {
        ethernet.destination = mac;
        forward(port);
    }

    // The last hop of a loop. No host has the helper address, so answer in its name: to the
    // monitor this looks like any other echo reply, and stock ping can time it.
    action reflect(eldm_port_t port) {
        eldm_mac_t monitor_mac = ethernet.source;
        ethernet.source = ethernet.destination;
        ethernet.destination = monitor_mac;

        eldm_ipv4_address_t monitor = ipv4.source;
        ipv4.source = ipv4.destination;
        ipv4.destination = monitor;
        ipv4.ttl = ELDM_REPLY_TTL;

        icmp.type = ELDM_ICMP_ECHO_REPLY;
        standard_metadata.egress_spec = port;
        steered = true;
        reflected = true;
    }

    // The same, where the monitor's MAC address is known. The probe's source MAC address is no
    // longer that if a switch on the loop rewrites it, as routers do.
    action reflect_to(eldm_port_t port, eldm_mac_t mac) {
        reflect(port);
        ethernet.destination = mac;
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
            reflect_to;
            @defaultonly NoAction;
        }
        const default_action = NoAction;
        counters = probe_counter;
        size = PROBE_TABLE_SIZE;
    }

    apply {
        if (icmp.type == ELDM_ICMP_ECHO_REQUEST || icmp.type == ELDM_ICMP_ECHO_REPLY) {
            probes.apply();
        }
    }
}

#endif
