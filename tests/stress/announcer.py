"""Forges announcements in a test's namespace: python -m tests.stress.announcer OWN_ADDRESS COUNT"""

import os
import socket
import sys
import time

import zeroconf

from willowd.net.mdns import SERVICE

address, count = sys.argv[1], int(sys.argv[2])
with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
    sender.bind((address, 5353))
    for number in range(count):
        label, response = os.urandom(8).hex(), zeroconf.DNSOutgoing(0x8400)
        info = zeroconf.ServiceInfo(
            SERVICE, f"{label}.{SERVICE}", 1024 + number, parsed_addresses=[address], server=f"{label}.local."
        )
        for record in (info.dns_pointer(), info.dns_service(), *info.dns_addresses())[
            : 1 if number % 5 else 3
        ]:
            response.add_answer_at_time(record, 0)
        [packet] = response.packets()
        sender.sendto(
            packet if number % 100 else packet.replace(label.encode(), b"\xff" * 16), ("224.0.0.251", 5353)
        )
        time.sleep(0.0005)
