/* The numbers of the pcap and pcapng formats, for the reader and the writer. */
#pragma once

#define PCAP_MAGIC_MICROSECONDS 0xa1b2c3d4U
#define PCAP_MAGIC_NANOSECONDS 0xa1b23c4dU
#define PCAP_MAGIC_MODIFIED 0xa1b2cd34U /* eight more bytes a record, from old Linux patches */
#define PCAP_FILE_HEADER_SIZE 24
#define PCAP_RECORD_HEADER_SIZE 16

#define PCAPNG_BYTE_ORDER_MAGIC 0x1a2b3c4dU

enum pcapng_block {
	PCAPNG_INTERFACE = 1,
	PCAPNG_OLD_PACKET = 2,
	PCAPNG_SIMPLE_PACKET = 3,
	PCAPNG_PACKET = 6,
	PCAPNG_SECRETS = 10,
	PCAPNG_SECTION = 0x0a0d0d0a,
};

enum pcapng_option {
	PCAPNG_OPTION_END = 0,
	PCAPNG_INTERFACE_NAME = 2,
	PCAPNG_SECTION_APPLICATION = 4,
	PCAPNG_TIME_RESOLUTION = 9,
	PCAPNG_TIME_OFFSET = 14,
};

#define NANOSECONDS 1000000000LL
