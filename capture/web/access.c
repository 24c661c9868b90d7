#include "capture/web/access.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/clock.h"

#define SHORTEST_TOKEN 16
#define TICKET_LIFE_NS (60 * NS_PER_SECOND)
#define SPACES " \t\r\n"

static int make_secret(struct secret *secret, struct error *error)
{
	uint8_t bytes[24];

	if (getentropy(bytes, sizeof(bytes)))
		return error_set(error, -errno, "no random numbers: %s", strerror(errno));
	*secret = (struct secret){ 0 };
	for (size_t i = 0; i < sizeof(bytes); i++)
		snprintf(secret->text + 2 * i, 3, "%02x", bytes[i]);
	return 0;
}

/* Takes as long wherever the first difference is. */
static bool secret_equals(const struct secret *secret, const char *text)
{
	struct secret offered = { 0 };
	volatile char difference = 0;

	if (snprintf(offered.text, SECRET_SIZE, "%s", text) >= SECRET_SIZE)
		return false;
	for (size_t i = 0; i < SECRET_SIZE; i++)
		difference |= secret->text[i] ^ offered.text[i];
	return !difference;
}

/* The file appears whole, and if two recorders start at once both use the one that came first. */
static int create_token_file(const char *path, struct error *error)
{
	char draft[PATH_MAX + sizeof(".XXXXXX")];
	struct secret token;
	int status = make_secret(&token, error);

	if (status)
		return status;
	snprintf(draft, sizeof(draft), "%s.XXXXXX", path);

	int fd = mkostemp(draft, O_CLOEXEC);

	if (fd < 0 || dprintf(fd, "%s\n", token.text) < 0 || fsync(fd) ||
	    (link(draft, path) && errno != EEXIST))
		status = error_set(error, -errno,
				   "%s: cannot create a token: %s; choose another web.token_file",
				   path, strerror(errno));
	if (fd >= 0) {
		unlink(draft);
		close(fd);
	}
	return status;
}

static int read_token(int fd, const char *path, struct secret *token, struct error *error)
{
	char text[2 * SECRET_SIZE] = "";
	struct stat file;
	ssize_t size = read(fd, text, sizeof(text) - 1);

	if (size < 0 || fstat(fd, &file))
		return error_set(error, -errno, "%s: cannot read: %s", path, strerror(errno));
	if (file.st_mode & (S_IROTH | S_IWOTH))
		return error_set(error, -EACCES,
				 "%s: every user can read or change this token; run chmod o= on it",
				 path);

	const char *start = text + (strncmp(text, "\xef\xbb\xbf", 3) != 0 ? 0 : 3);
	size_t length = 0;

	start += strspn(start, SPACES);
	while (start[length] > ' ' && start[length] <= '~')
		length++;
	if (length < SHORTEST_TOKEN || length >= SECRET_SIZE ||
	    start + length + strspn(start + length, SPACES) != text + size)
		return error_set(
			error, -EINVAL,
			"%s: a token is one word of %d to %d ASCII characters; remove the file to get a random one",
			path, SHORTEST_TOKEN, SECRET_SIZE - 1);
	memcpy(token->text, start, length);
	return 0;
}

int access_init(struct access *access, const char *token_file, struct error *error)
{
	struct stat file;
	int status = stat(token_file, &file) ? create_token_file(token_file, error) : 0;

	*access = (struct access){ .lock = PTHREAD_MUTEX_INITIALIZER };
	if (status)
		return status;

	int fd = open(token_file, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		return error_set(error, -errno, "%s: cannot open: %s", token_file, strerror(errno));
	status = read_token(fd, token_file, &access->token, error);
	close(fd);
	return status;
}

bool access_allows(const struct access *access, const char *authorization)
{
	static const char scheme[] = "Bearer ";

	if (!authorization || strncasecmp(authorization, scheme, strlen(scheme)) != 0)
		return false;
	authorization += strlen(scheme);
	return secret_equals(&access->token, authorization + strspn(authorization, " "));
}

int access_issue_ticket(struct access *access, struct secret *ticket, struct error *error)
{
	int status = make_secret(ticket, error);

	if (status)
		return status;
	pthread_mutex_lock(&access->lock);

	unsigned int index = access->next_ticket++ % ACCESS_TICKETS;

	access->tickets[index].secret = *ticket;
	access->tickets[index].expiry_ns = clock_monotonic_ns() + TICKET_LIFE_NS;
	pthread_mutex_unlock(&access->lock);
	return 0;
}

bool access_redeem_ticket(struct access *access, const char *ticket)
{
	uint64_t now = clock_monotonic_ns();
	bool valid = false;

	pthread_mutex_lock(&access->lock);
	for (size_t i = 0; ticket && i < ACCESS_TICKETS; i++) {
		if (now < access->tickets[i].expiry_ns &&
		    secret_equals(&access->tickets[i].secret, ticket)) {
			access->tickets[i].expiry_ns = 0;
			valid = true;
		}
	}
	pthread_mutex_unlock(&access->lock);
	return valid;
}
