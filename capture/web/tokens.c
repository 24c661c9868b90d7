#include "capture/web/tokens.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>

#define SHORTEST_TOKEN 16
#define SPACES " \t\r\n"

int secret_make(struct secret *secret, struct error *error)
{
	uint8_t bytes[24];

	if (getentropy(bytes, sizeof(bytes)))
		return error_set(error, -errno, "no random numbers: %s", strerror(errno));
	*secret = (struct secret){ 0 };
	for (size_t i = 0; i < sizeof(bytes); i++)
		snprintf(secret->text + 2 * i, 3, "%02x", bytes[i]);
	return 0;
}

bool secret_equals(const struct secret *secret, const char *text)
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
	int status = secret_make(&token, error);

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

static int open_private(const char *path, FILE **file, struct error *error)
{
	struct stat status;

	*file = fopen(path, "re");
	if (!*file)
		return error_set(error, -errno, "%s: cannot open: %s", path, strerror(errno));
	if (!fstat(fileno(*file), &status) && !(status.st_mode & (S_IROTH | S_IWOTH)))
		return 0;
	fclose(*file);
	return error_set(error, -EACCES,
			 "%s: every user can read or change this token; run chmod o= on it", path);
}

static char *skip_byte_order_mark(char *text)
{
	return text + (strncmp(text, "\xef\xbb\xbf", 3) != 0 ? 0 : 3);
}

static bool set_secret(struct secret *secret, const char *word)
{
	size_t length = 0;

	while (word && word[length] > ' ' && word[length] <= '~')
		length++;
	if (length < SHORTEST_TOKEN || length >= SECRET_SIZE || word[length])
		return false;
	memcpy(secret->text, word, length);
	return true;
}

int shared_token_read(const char *path, struct token *token, struct error *error)
{
	char text[2 * SECRET_SIZE] = "";
	FILE *file = NULL;
	int status = access(path, F_OK) ? create_token_file(path, error) : 0;
	char *rest;

	status = status ?: open_private(path, &file, error);
	if (status)
		return status;

	size_t size = fread(text, 1, sizeof(text) - 1, file);

	*token = (struct token){ .name = SHARED_TOKEN_NAME };
	if (ferror(file))
		status = error_set(error, -errno, "%s: cannot read: %s", path, strerror(errno));
	else if (strlen(text) != size ||
		 !set_secret(&token->secret, strtok_r(skip_byte_order_mark(text), SPACES, &rest)) ||
		 strtok_r(NULL, SPACES, &rest))
		status = error_set(
			error, -EINVAL,
			"%s: a token is one word of %d to %d ASCII characters; remove the file to get a random one",
			path, SHORTEST_TOKEN, SECRET_SIZE - 1);
	fclose(file);
	return status;
}

/* No message quotes the line, whose words may be in the wrong order. */
static int add_person(struct array *tokens, char *line, struct error *error)
{
	const struct token *earlier = tokens->data;
	struct token token = { 0 };
	const char *words[4];
	char *rest = skip_byte_order_mark(line);

	for (size_t i = 0; i < 4; i++)
		words[i] = strtok_r(rest, SPACES, &rest);
	if (!words[0] || *words[0] == '#')
		return 0;
	token.read_only = words[2];
	if (snprintf(token.name, sizeof(token.name), "%s", words[0]) >= TOKEN_NAME_SIZE ||
	    !set_secret(&token.secret, words[1]) || words[3] ||
	    (words[2] && strcmp(words[2], "read-only") != 0))
		return error_set(
			error, -EINVAL,
			"expected a name, a token of %d to %d ASCII characters, and perhaps 'read-only'",
			SHORTEST_TOKEN, SECRET_SIZE - 1);
	if (!strcmp(token.name, SHARED_TOKEN_NAME))
		return error_set(error, -EINVAL,
				 "the log has that name for web.token_file's token");
	for (size_t i = 0; i < ARRAY_COUNT(tokens, token); i++)
		if (secret_equals(&earlier[i].secret, token.secret.text))
			return error_set(error, -EINVAL, "an earlier line has the same token");
	return array_append(tokens, &token, sizeof(token))
		       ? 0
		       : error_set(error, -ENOMEM, "out of memory");
}

static int read_people(struct personal_tokens *people, struct error *error)
{
	char *line = NULL;
	size_t size = 0;
	int status = 0;

	/* The flush forgets what was read before. */
	fflush(people->file);
	if (fseek(people->file, 0, SEEK_SET))
		return error_set(error, -EINVAL, "%s: not a regular file", people->path);
	clearerr(people->file);
	for (size_t number = 1; !status && getline(&line, &size, people->file) > 0; number++) {
		status = add_person(&people->tokens, line, error);
		if (status)
			error_prefix(error, status, "%s:%zu", people->path, number);
	}
	if (!status && ferror(people->file))
		status = error_set(error, -EIO, "%s: cannot read: %s", people->path,
				   strerror(errno));
	free(line);
	return status;
}

/* What the kernel calls an open file, which changes when it is renamed or removed. */
static void find_place(FILE *file, char place[PATH_MAX])
{
	char link[32];

	snprintf(link, sizeof(link), "/proc/self/fd/%d", fileno(file));

	ssize_t length = readlink(link, place, PATH_MAX - 1);

	place[length > 0 ? length : 0] = '\0';
}

static bool is_still_named(const struct personal_tokens *people, struct stat *held)
{
	char place[PATH_MAX];
	struct stat named;

	if (!people->file || fstat(fileno(people->file), held))
		return false;
	if (!stat(people->path, &named))
		return named.st_dev == held->st_dev && named.st_ino == held->st_ino;
	if (errno != EACCES)
		return false;
	find_place(people->file, place);
	return *place && !strcmp(place, people->place);
}

static int reopen(struct personal_tokens *people, struct stat *held, struct error *error)
{
	FILE *file = NULL;
	int status = open_private(people->path, &file, error);

	if (people->file)
		fclose(people->file);
	people->file = status ? NULL : file;
	if (status)
		return status;
	find_place(file, people->place);
	return fstat(fileno(file), held) ? error_set(error, -EIO, "%s: cannot read", people->path)
					 : 0;
}

int personal_tokens_update(struct personal_tokens *people, struct error *error)
{
	struct stat held = { 0 };
	int status = 0;

	if (!*people->path)
		return 0;
	if (!is_still_named(people, &held))
		status = reopen(people, &held, error);
	else if (held.st_size == people->version.st_size &&
		 !memcmp(&held.st_ctim, &people->version.st_ctim, sizeof(held.st_ctim)))
		return 0;
	people->version = held;
	people->tokens.size = 0;
	status = status ?: read_people(people, error);
	if (status)
		people->tokens.size = 0;

	bool is_news = status != people->status;

	people->status = status;
	return is_news ? status : 0;
}

void personal_tokens_free(struct personal_tokens *people)
{
	if (people->file)
		fclose(people->file);
	array_free(&people->tokens);
}
