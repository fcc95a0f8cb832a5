"""Prints the mDNS packets on one link of a test's namespace: python -m tests.stress.sniffer OWN_ADDRESS"""

import socket
import sys
import time

with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
    listener.bind(("", 5353))
    membership = socket.inet_aton("224.0.0.251") + socket.inet_aton(sys.argv[1])
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    print("listening", flush=True)
    while True:
        data, (sender, _) = listener.recvfrom(9000)
        print(time.monotonic(), sender, data.hex(), flush=True)
