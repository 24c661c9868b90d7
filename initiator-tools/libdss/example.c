/*
 * Reads the start of a LUN with eight requests at once, as a scan that should not be cached.
 *
 *	cc example.c $(pkg-config --cflags --libs libdss) -o example
 *	./example iscsi://127.0.0.1/iqn.2026-01.org.tgt-dss:example/1
 */
#include <dss.h>
#include <stdio.h>

#define REQUESTS 8
#define LENGTH 65536

static char data[REQUESTS][LENGTH];

static void done(void *context, int result)
{
	int *failure = context;

	if (result)
		*failure = result;
}

static int scan(struct dss *dss)
{
	int failure = 0;

	for (uint64_t i = 0; i < REQUESTS; i++) {
		int result =
			dss_read(dss, data[i], LENGTH, i * LENGTH, DSS_SEQUENTIAL, done, &failure);

		if (result)
			failure = result;
	}
	while (dss_get(dss, DSS_PROPERTY_PENDING))
		dss_wait(dss, -1);
	return failure;
}

int main(int argc, char **argv)
{
	if (argc != 2) {
		fprintf(stderr, "usage: example URL\n");
		return 2;
	}

	struct dss *dss = dss_new();

	if (!dss)
		return 1;

	int result = dss_connect(dss, argv[1]);

	dss_hide_password(argv[1]);
	if (!result)
		result = scan(dss);
	if (result)
		fprintf(stderr, "%s\n", dss_error(dss));
	else
		printf("read %zu bytes of %s\n", sizeof(data), dss_name(dss));
	dss_free(dss);
	return result ? 1 : 0;
}
