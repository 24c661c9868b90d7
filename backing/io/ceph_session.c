#include "backing/io/ceph_session.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/macros.h"

#define TAG_KEY "tgt-dss.cache"

/*
 * librbd's caches would lose acknowledged writes when the process dies, and a write that timed out
 * could still land after a later one.
 */
static const struct {
	const char *key, *value;
} forced[] = {
	{ "rbd_cache", "false" },
	{ "rbd_persistent_cache_mode", "disabled" },
	{ "rados_osd_op_timeout", "0" },
};

static int configure(struct ceph_session *session, const struct ceph_name *name,
		     struct error *error)
{
	const struct ceph_library *ceph = &session->library;
	int result = ceph->rados_conf_read_file(session->cluster, name->configuration);
	char monitors[2];

	ceph->rados_conf_parse_env(session->cluster, NULL);

	/* $CEPH_ARGS can stand in for the file. Any address is too long for the buffer. */
	bool has_monitors = ceph->rados_conf_get(session->cluster, "mon_host", monitors,
						 sizeof(monitors)) == -ENAMETOOLONG;

	if (result && (name->configuration || !has_monitors))
		return error_set(error, result,
				 "cannot read %s: %s; copy it from the cluster, or add :conf=FILE",
				 name->configuration ? name->configuration : "ceph.conf",
				 strerror(-result));
	for (size_t i = 0; i < ARRAY_LENGTH(forced); i++)
		ceph->rados_conf_set(session->cluster, forced[i].key, forced[i].value);
	return 0;
}

static int reach_pool(struct ceph_session *session, const struct ceph_name *name,
		      struct error *error)
{
	const struct ceph_library *ceph = &session->library;
	int result = ceph->rados_create(&session->cluster, name->user);

	if (result)
		return error_set(error, result, "cannot start a Ceph client: %s",
				 strerror(-result));
	result = configure(session, name, error);
	if (result)
		return result;
	result = ceph->rados_connect(session->cluster);
	if (result)
		return error_set(
			error, result,
			"cannot connect to Ceph as client.%s: %s; check its monitors and the keyring",
			name->user ? name->user : "admin", strerror(-result));
	result = ceph->rados_ioctx_create(session->cluster, name->pool, &session->pool);
	if (result)
		return error_set(error, result,
				 "cannot open the pool %s: %s; see 'ceph osd pool ls'", name->pool,
				 strerror(-result));
	ceph->rados_ioctx_set_namespace(session->pool, name->space);
	return 0;
}

/* A pool's or an image's own settings outrank the client's. */
static int check_settings(struct ceph_session *session, struct error *error)
{
	const struct ceph_library *ceph = &session->library;
	rbd_config_option_t *options = NULL;
	int count = 0;
	int result = ceph->rbd_config_image_list(session->image, NULL, &count);

	if (result == -ERANGE) {
		options = calloc(count, sizeof(*options));
		result = options ? ceph->rbd_config_image_list(session->image, options, &count)
				 : -ENOMEM;
	}
	if (result || !options) {
		free(options);
		return error_set(error, result, "cannot read its settings: %s", strerror(-result));
	}
	for (int i = 0; i < count; i++)
		for (size_t j = 0; j < ARRAY_LENGTH(forced); j++)
			if (!strcmp(options[i].name, forced[j].key) &&
			    strcmp(options[i].value, forced[j].value) != 0)
				result = error_set(
					error, -EINVAL,
					"it or its pool sets %s, which could lose acknowledged writes; remove that with 'rbd config'",
					forced[j].key);
	ceph->rbd_config_image_list_cleanup(options, count);
	free(options);
	return result;
}

/* It is stored, so its spelling must never change. It outlasts a renaming, and no copy has it. */
static int identify(struct ceph_session *session, struct error *error)
{
	const struct ceph_library *ceph = &session->library;
	char cluster[64], image[128];
	int result = ceph->rados_cluster_fsid(session->cluster, cluster, sizeof(cluster));

	if (result >= 0)
		result = ceph->rbd_get_id(session->image, image, sizeof(image));
	if (result)
		return error_set(error, result, "cannot read its id: %s", strerror(-result));
	snprintf(session->identity, sizeof(session->identity), "rbd:%s/%" PRId64 "/%s", cluster,
		 ceph->rados_ioctx_get_id(session->pool), image);
	return 0;
}

static int open_image(struct ceph_session *session, const struct ceph_name *name,
		      struct error *error)
{
	const struct ceph_library *ceph = &session->library;
	uint64_t features = 0;
	rbd_image_t image;
	int result = ceph->rbd_open(session->pool, name->image, &image, NULL);

	if (result)
		return error_set(error, result, "%s; see what 'rbd info' says of it",
				 strerror(-result));
	session->image = image;
	result = ceph->rbd_get_features(image, &features);
	if (!result && !(features & RBD_FEATURE_EXCLUSIVE_LOCK))
		return error_set(
			error, -ENOLCK,
			"nothing would keep a second writer out; run 'rbd feature enable' with exclusive-lock on it");
	if (!result)
		result = ceph->rbd_update_watch(image, &session->watch, session->changed, session);
	session->watching = !result;
	return result ? error_set(error, result, "%s", strerror(-result)) : 0;
}

/* It is stored after the image's identity, because copies and clones inherit the metadata. */
static int read_tag(struct ceph_session *session, struct error *error)
{
	char stored[CEPH_TAG_SIZE] = "";
	size_t size = sizeof(stored) - 1, length = strlen(session->identity);
	int result = session->library.rbd_metadata_get(session->image, TAG_KEY, stored, &size);

	if (result && result != -ENOENT)
		return error_set(error, result, "cannot read its " TAG_KEY ": %s",
				 strerror(-result));
	if (!strncmp(stored, session->identity, length) && stored[length] == ' ')
		snprintf(session->tag, sizeof(session->tag), "%s", stored + length + 1);
	return 0;
}

int ceph_session_set_tag(struct ceph_session *session, const char *text)
{
	const struct ceph_library *ceph = &session->library;
	char stored[CEPH_TAG_SIZE];

	snprintf(stored, sizeof(stored), "%s %s", session->identity, text);
	if (*text)
		return ceph->rbd_metadata_set(session->image, TAG_KEY, stored);

	int result = ceph->rbd_metadata_remove(session->image, TAG_KEY);

	return result == -ENOENT ? 0 : result;
}

int ceph_session_open(struct ceph_session *session, const struct ceph_name *name,
		      struct error *error)
{
	int result = ceph_library_load(&session->library, error);

	if (!result)
		result = reach_pool(session, name, error);
	if (!result)
		result = open_image(session, name, error);
	if (!result)
		result = check_settings(session, error);
	if (!result)
		result = identify(session, error);
	if (!result)
		result = ceph_session_lock(session, error);
	return result ? result : read_tag(session, error);
}

void ceph_session_close(struct ceph_session *session)
{
	const struct ceph_library *ceph = &session->library;

	if (session->watching)
		ceph->rbd_update_unwatch(session->image, session->watch);
	if (session->image)
		ceph->rbd_close(session->image);
	if (session->pool)
		ceph->rados_ioctx_destroy(session->pool);
	if (session->cluster)
		ceph->rados_shutdown(session->cluster);
}

void ceph_session_measure(struct ceph_session *session, struct device_limits *limits)
{
	const struct ceph_library *ceph = &session->library;
	uint64_t size;
	int owner = 0;

	if (!ceph->rbd_get_size(session->image, &size))
		limits->size = size;

	int result = ceph->rbd_is_exclusive_lock_owner(session->image, &owner);

	/* ESHUTDOWN is Ceph's word for a client on the blocklist. */
	if (!result || result == -ESHUTDOWN)
		limits->read_only = result || !owner;
	limits->taken |= result == -ESHUTDOWN || (!result && !owner);
}
