/* The backing-store type "dss": what tgtd calls to make and remove a LUN. */
#include <link.h>
#include <syslog.h>

#include "target/plugin/control/server.h"
#include "target/plugin/lun/lifecycle.h"
#include "target/plugin/tgt/caller.h"
#include "target/plugin/tgt/hooks/hooks.h"
#include "target/plugin/tgt/response.h"
#include "target/plugin/tgt/unit.h"

#include <bs_thread.h>

#define SMALLEST_SECTOR_SHIFT 9
#define LARGEST_SECTOR_SHIFT 12

void register_bs_module(void);

static pid_t serving_process;

static tgtadm_err refuse(const struct scsi_lu *lu, const char *message)
{
	plugin_log("%s/%" PRIu64 ": %s", lu->tgt->name, lu->lun, message);
	return TGTADM_INVALID_REQUEST;
}

static bool is_refused(const struct scsi_lu *lu)
{
	const struct lun *lun = unit_of(lu)->lun;

	return lun && refusal_is_active(&lun->refusal);
}

/* tgt calls this after every open that succeeds. */
static tgtadm_err bring_online(struct scsi_lu *lu)
{
	if (!is_refused(lu))
		return spc_lu_online(lu);
	if (!unit_is_new(lu))
		reply_tell(unit_of(lu)->lun->label,
			   "is refused, and comes online once that is mended");
	return TGTADM_SUCCESS;
}

/* tgt's own answer would be "becoming ready", for which Linux waits 100 seconds. */
static int test_unit_ready(int host_no, struct scsi_cmd *cmd)
{
	const struct lun *lun = unit_of(cmd->dev)->lun;

	return is_refused(cmd->dev) || (lun && lun_is_fenced(lun))
		       ? response_refuse(cmd, SENSE_NEEDS_OPERATOR)
		       : spc_test_unit(host_no, cmd);
}

static tgtadm_err backend_init(struct scsi_lu *lu, char *bsopts)
{
	struct error error;

	if (lu->dev_type_template.type != TYPE_DISK)
		return refuse(lu, "a dss LUN is a disk; leave out --device-type");
	if (lu->blk_shift < SMALLEST_SECTOR_SHIFT || lu->blk_shift > LARGEST_SECTOR_SHIFT)
		return refuse(lu, "--blocksize must be from 512 to 4096");
	if (!identify_install(lu))
		return TGTADM_NOMEM;
	if (lun_options_parse(&unit_of(lu)->options, bsopts, &error))
		return refuse(lu, error.message);
	dispatch_declare_opcodes(lu->bst);
	dispatch_install(lu);
	conflicts_install(lu);
	if (unit_of(lu)->options.id)
		unique_id_install(lu);
	lu->dev_type_template.lu_online = bring_online;
	lu->dev_type_template.ops[TEST_UNIT_READY].cmd_perform = test_unit_ready;
	serving_process = getpid();
	return TGTADM_SUCCESS;
}

static void backend_exit(struct scsi_lu *lu)
{
	lun_options_release(&unit_of(lu)->options);
}

/* tgt-admin stops at the first request that fails, and then systemd stops tgtd. */
static enum lun_on_refusal choose_on_refusal(const struct scsi_lu *lu)
{
	if (!is_system_available() || caller_is_tgt_admin())
		return LUN_STAY;
	return unit_is_new(lu) ? LUN_FAIL_AND_DELETE : LUN_FAIL_AND_STAY;
}

static int backend_open(struct scsi_lu *lu, char *path, int *descriptor, uint64_t *size)
{
	struct unit *unit = unit_of(lu);

	unit->lun = lun_open(lu, path, &unit->options, choose_on_refusal(lu));
	/* Nothing of tgt's may read the disk behind the cache's back. */
	*descriptor = -1;
	*size = lu->size;
	return unit->lun ? 0 : -1;
}

static void backend_close(struct scsi_lu *lu)
{
	struct unit *unit = unit_of(lu);
	struct lun *lun = unit->lun;

	unit->lun = NULL;
	if (lun)
		lun_close(lun);
}

/* Every command that tgt would pass here has a handler of ours instead. */
static int backend_submit(struct scsi_cmd *cmd)
{
	(void)cmd;
	return EINVAL;
}

static struct backingstore_template backend = {
	.bs_name = "dss",
	/* For a CD or a changer tgt puts in a back end of its own, and keeps our allocation. */
	.bs_datasize = sizeof(struct unit) + sizeof(struct bs_thread_info),
	.bs_init = backend_init,
	.bs_exit = backend_exit,
	.bs_open = backend_open,
	.bs_close = backend_close,
	.bs_cmd_submit = backend_submit,
	.bs_oflags_supported = O_SYNC | O_DIRECT,
};

/* tgt-admin skips a backing store that is no path, unless its type has "rbd" in its name. */
static void register_alias(void)
{
	static struct backingstore_template alias;

	alias = backend;
	alias.bs_name = "dss-rbd";
	register_backingstore_template(&alias);
}

/* tgtd exports no version, but holds the string that --version prints. It is the first object. */
static int find_version(struct dl_phdr_info *program, size_t size, void *found)
{
	static const char version[] = "\0" DSS_TGT_VERSION;

	(void)size;
	for (int i = 0; i < program->dlpi_phnum; i++) {
		const ElfW(Phdr) *segment = &program->dlpi_phdr[i];

		if (segment->p_type == PT_LOAD && (segment->p_flags & PF_R) &&
		    memmem((void *)(program->dlpi_addr + segment->p_vaddr), segment->p_filesz,
			   version, sizeof(version)))
			*(bool *)found = true;
	}
	return 1;
}

/* A constructor, so that LD_PRELOAD works too. Of two copies, the first one loaded serves. */
__attribute__((constructor)) static void register_backend(void)
{
	static const char refusal[] =
		"dss: this plugin was built for tgt " DSS_TGT_VERSION
		", and this tgtd is another release; it stays unloaded until it is rebuilt";
	bool matches = false;

	dl_iterate_phdr(find_version, &matches);
	if (!matches) {
		fprintf(stderr, "%s\n", refusal);
		syslog(LOG_DAEMON | LOG_ERR, "%s", refusal);
	} else if (!get_backingstore_template(backend.bs_name)) {
		shared_cache_set_service(&admin_service);
		register_backingstore_template(&backend);
		register_alias();
		guard_install(&backend);
	}
}

/* tgtd insists on this in an installed plugin, whose constructor has run by then. */
void register_bs_module(void)
{
}

/* The check keeps tgtd's forked children from waiting for threads that they do not have. */
__attribute__((destructor)) static void finish(void)
{
	if (serving_process == getpid())
		shared_cache_finish_closing();
}
