#include "capture/web/access.h"

#include <stdio.h>
#include <strings.h>

#include "common/cli.h"
#include "common/clock.h"

#define TICKET_LIFE_NS (60 * NS_PER_SECOND)

int access_init(struct access *access, const char *token_file, const char *tokens_file,
		struct error *error)
{
	*access = (struct access){ .lock = PTHREAD_MUTEX_INITIALIZER, .people.path = tokens_file };

	int status = token_file ? shared_token_read(token_file, &access->shared, error) : 0;

	return status ?: personal_tokens_update(&access->people, error);
}

void access_free(struct access *access)
{
	personal_tokens_free(&access->people);
}

static bool try_token(const struct token *token, const char *offered, struct identity *identity)
{
	if (!secret_equals(&token->secret, offered))
		return false;
	memcpy(identity->token, token->name, sizeof(identity->token));
	identity->may_change = !token->read_only;
	return true;
}

/* With the lock held. */
static void update_people(struct access *access)
{
	struct error error;

	if (personal_tokens_update(&access->people, &error))
		cli_warn("%s; no personal token is valid until that is mended", error.message);
}

/* With the lock held. */
static bool still_has_token(struct access *access, const struct identity *buyer)
{
	bool has_token = !*buyer->token || !strcmp(buyer->token, access->shared.name);

	update_people(access);

	const struct token *tokens = access->people.tokens.data;

	for (size_t i = 0; i < ARRAY_COUNT(&access->people.tokens, *tokens); i++)
		has_token |= !strcmp(tokens[i].name, buyer->token);
	return has_token;
}

bool access_allows(struct access *access, const char *authorization, struct identity *identity)
{
	static const char scheme[] = "Bearer ";

	if (!authorization || strncasecmp(authorization, scheme, strlen(scheme)) != 0)
		return false;
	authorization += strlen(scheme);
	authorization += strspn(authorization, " ");

	bool allowed = try_token(&access->shared, authorization, identity);

	pthread_mutex_lock(&access->lock);
	update_people(access);

	const struct token *tokens = access->people.tokens.data;

	for (size_t i = 0; i < ARRAY_COUNT(&access->people.tokens, *tokens); i++)
		allowed |= try_token(&tokens[i], authorization, identity);
	pthread_mutex_unlock(&access->lock);
	return allowed;
}

int access_issue_ticket(struct access *access, const struct identity *buyer, struct secret *ticket,
			struct error *error)
{
	int status = secret_make(ticket, error);

	if (status)
		return status;
	pthread_mutex_lock(&access->lock);

	unsigned int index = access->next_ticket++ % ACCESS_TICKETS;

	access->tickets[index].secret = *ticket;
	access->tickets[index].buyer = *buyer;
	access->tickets[index].expiry_ns = clock_monotonic_ns() + TICKET_LIFE_NS;
	pthread_mutex_unlock(&access->lock);
	return 0;
}

bool access_redeem_ticket(struct access *access, const char *ticket, struct identity *buyer)
{
	uint64_t now = clock_monotonic_ns();
	bool valid = false;

	pthread_mutex_lock(&access->lock);
	for (size_t i = 0; ticket && i < ACCESS_TICKETS; i++) {
		if (now < access->tickets[i].expiry_ns &&
		    secret_equals(&access->tickets[i].secret, ticket)) {
			access->tickets[i].expiry_ns = 0;
			*buyer = access->tickets[i].buyer;
			valid = still_has_token(access, buyer);
		}
	}
	pthread_mutex_unlock(&access->lock);
	return valid;
}
