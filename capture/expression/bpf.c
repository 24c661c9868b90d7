/* libpcap filters, compiled once for each link type that a search meets. */
#include <errno.h>
#include <pcap/pcap.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "capture/expression/parser.h"
#include "capture/packet/file_format.h"
#include "common/error.h"

struct program {
	struct program *next;
	uint16_t link_type;
	bool big_endian;
	bool usable;
	struct bpf_program code;
	char failure[PCAP_ERRBUF_SIZE];
};

struct expression_bpf {
	/* Matching walks the list without the lock, which only orders those who prepend. */
	_Atomic(struct program *) programs;
	pthread_mutex_t lock;
	atomic_bool out_of_memory;
	char text[];
};

/*
 * Compiles as for a capture file of this link type. A handle from pcap_open_dead() would look for
 * this machine's own address family numbers in loopback headers, and miss those of BSD and macOS.
 */
static void compile(struct program *program, const char *text)
{
	uint32_t header[] = { PCAP_MAGIC_MICROSECONDS,
			      program->big_endian ? 0x00020004 : 0x00040002,
			      0,
			      0,
			      PACKET_MAX_LENGTH,
			      program->link_type };

	for (size_t i = 0; i < ARRAY_LENGTH(header); i++)
		header[i] = program->big_endian ? htobe32(header[i]) : htole32(header[i]);

	FILE *file = fmemopen(header, sizeof(header), "r");
	pcap_t *pcap = file ? pcap_fopen_offline(file, program->failure) : NULL;

	if (!pcap) {
		if (file)
			fclose(file);
		return;
	}
	/* The optimiser can take minutes over a long filter, and cannot be cancelled. */
	program->usable = !pcap_compile(pcap, &program->code, text, 0, PCAP_NETMASK_UNKNOWN);
	snprintf(program->failure, sizeof(program->failure), "%s", pcap_geterr(pcap));
	pcap_close(pcap);
}

static struct program *find_program(struct expression_bpf *bpf, uint16_t link_type, bool big_endian)
{
	struct program *program = atomic_load(&bpf->programs);

	while (program && (program->link_type != link_type || program->big_endian != big_endian))
		program = program->next;
	return program;
}

static struct program *add_program(struct expression_bpf *bpf, uint16_t link_type, bool big_endian)
{
	pthread_mutex_lock(&bpf->lock);

	struct program *program = find_program(bpf, link_type, big_endian);

	if (!program && (program = calloc(1, sizeof(*program)))) {
		program->link_type = link_type;
		program->big_endian = big_endian;
		program->next = atomic_load(&bpf->programs);
		compile(program, bpf->text);
		atomic_store(&bpf->programs, program);
	}
	if (!program)
		atomic_store(&bpf->out_of_memory, true);
	pthread_mutex_unlock(&bpf->lock);
	return program;
}

bool bpf_matches(struct expression_bpf *bpf, const struct packet *packet)
{
	/* These headers start with a small number in the capturing machine's byte order. */
	bool big_endian = (packet->link_type == LINK_NULL || packet->link_type == LINK_ENC) &&
			  packet->captured_length && !packet->data[0];
	const struct program *program = find_program(bpf, packet->link_type, big_endian);
	struct pcap_pkthdr header = { .caplen = packet->captured_length,
				      .len = packet->wire_length };

	if (!program)
		program = add_program(bpf, packet->link_type, big_endian);
	return program && program->usable &&
	       pcap_offline_filter(&program->code, &header, packet->data);
}

const char *bpf_text(const struct expression_bpf *bpf)
{
	return bpf->text;
}

void bpf_free(struct expression_bpf *bpf)
{
	for (struct program *program = bpf->programs, *next; program; program = next) {
		next = program->next;
		pcap_freecode(&program->code);
		free(program);
	}
	pthread_mutex_destroy(&bpf->lock);
	free(bpf);
}

bool bpf_compiles(const char *filter, uint16_t link_type, struct error *failure)
{
	struct program program = { .link_type = link_type };

	compile(&program, filter);
	pcap_freecode(&program.code);
	error_set(failure, 0, "%s", program.failure);
	return program.usable;
}

/* A filter is good if it means something on any of the links that have words of their own. */
static int check_filter(const char *filter, struct error *error)
{
	static const uint16_t link_types[] = { LINK_ETHERNET, LINK_RADIOTAP, LINK_SLL2,
					       LINK_PFLOG };

	if (strlen(filter) > EXPRESSION_MAX_LENGTH)
		return error_set(error, -EINVAL, "the libpcap filter is longer than %d bytes",
				 EXPRESSION_MAX_LENGTH);

	struct error failure = { "" };

	/* A name that nobody knows is not asked about again. */
	for (size_t i = 0; i < ARRAY_LENGTH(link_types) && !strstr(failure.message, "unknown host");
	     i++)
		if (bpf_compiles(filter, link_types[i], i ? NULL : &failure))
			return 0;
	return error_set(error, -EINVAL, "bad libpcap filter: %s; see pcap-filter(7)",
			 failure.message);
}

int expression_add_bpf(struct expression **expression, const char *filter, struct error *error)
{
	int status = check_filter(filter, error);

	if (status)
		return status;

	struct expression *leaf = malloc(sizeof(*leaf));
	struct expression_bpf *bpf = calloc(1, sizeof(*bpf) + strlen(filter) + 1);

	if (!leaf || !bpf) {
		free(leaf);
		free(bpf);
		return error_set(error, -ENOMEM, "out of memory");
	}
	pthread_mutex_init(&bpf->lock, NULL);
	memcpy(bpf->text, filter, strlen(filter) + 1);
	*leaf = (struct expression){ .kind = EXPRESSION_BPF, .depth = 1, .bpf = bpf };
	if ((*expression)->kind == EXPRESSION_ALL) {
		expression_free(*expression);
		*expression = leaf;
		return 0;
	}
	status = expression_join(EXPRESSION_AND, expression, leaf);
	if (!status)
		return 0;
	expression_free(leaf);
	if (status == -ENOMEM)
		return error_set(error, status, "out of memory");
	return error_set(error, -EINVAL,
			 "with the libpcap filter, the expression is over %d levels deep",
			 EXPRESSION_MAX_DEPTH);
}

bool expression_bpf_accepts(const struct expression *expression, const struct packet *packet)
{
	/* expression_add_bpf() puts it last. */
	if (expression->kind == EXPRESSION_AND)
		expression = expression->children[expression->child_count - 1];
	return expression->kind != EXPRESSION_BPF || bpf_matches(expression->bpf, packet);
}

bool expression_bpf_warning(const struct expression *expression, struct error *warning)
{
	for (size_t i = 0; i < expression->child_count; i++)
		if (expression_bpf_warning(expression->children[i], warning))
			return true;
	if (expression->kind != EXPRESSION_BPF)
		return false;
	if (expression->bpf->out_of_memory)
		return error_set(warning, -ENOMEM, "packets were left out for lack of memory");
	for (const struct program *program = expression->bpf->programs; program;
	     program = program->next)
		if (!program->usable)
			return error_set(
				warning, -EINVAL,
				"packets of link type %u were left out, as the libpcap filter does not apply to them: %s",
				program->link_type, program->failure);

	struct word name = bpf_find_host_name(expression->bpf->text);

	return name.start &&
	       error_set(
		       warning, true,
		       "libpcap looked up '%.*s', and its address today may not be that of the packets' day; the test 'name' asks no server",
		       (int)MIN(name.length, 80), name.start);
}
