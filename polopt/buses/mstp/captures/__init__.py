"""Read the MS/TP frames of a capture: pcap, pcapng or tshark's export, plain or gzipped."""
