#include "capture/hyperion/destination.h"

#include "capture/hyperion/report.h"
#include "capture/query/local.h"
#include "capture/writer/writer.h"

int destination_open(const struct archive_source *source, struct destination *destination)
{
	struct error error;

	*destination = (struct destination){ 0 };

	int status = source_open(source, &destination->archive);

	if (status || !local_archive_of(destination->archive))
		return status;
	archive_close(destination->archive);

	int result = archive_writer_open(&source->location, &(struct streamfs_writer_options){ 0 },
					 &destination->writer, &error);

	if (result == -EBUSY)
		return cli_fail(
			"%s. To store through a running recorder, be root or its user on its machine",
			error.message);
	if (result)
		return cli_fail("%s", error.message);
	if (!archive_attach(destination->writer, NULL, &destination->archive, &error))
		return CLI_OK;
	archive_writer_close(destination->writer, NULL);
	return cli_fail("%s", error.message);
}

int destination_close(struct destination *destination)
{
	struct error error;

	archive_close(destination->archive);
	if (destination->writer && archive_writer_close(destination->writer, &error))
		return cli_fail("%s", error.message);
	return CLI_OK;
}

int destination_warn(const json_t *outcome)
{
	uint64_t too_large = number_in(outcome, "too_large");
	const json_t *loss;
	size_t i;

	json_array_foreach(json_object_get(outcome, "overwritten"), i, loss)
		cli_warn("the volume is full, so stream '%s' no longer holds all packets up to %s",
			 text_in(loss, "stream"), text_in(loss, "to"));
	if (!too_large)
		return CLI_OK;
	return cli_fail(
		"%s packets are larger than the volume's blocks and were left out; format with --block-size 512K or more",
		units_count(too_large).text);
}
