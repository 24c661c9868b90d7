#include "common/listener.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "common/units.h"

static socklen_t length_of(const struct sockaddr *address)
{
	return address->sa_family == AF_INET6 ? sizeof(struct sockaddr_in6)
					      : sizeof(struct sockaddr_in);
}

int listener_parse(const char *text, struct sockaddr_storage *address, struct error *error)
{
	const struct addrinfo hints = { .ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM };
	const char *colon = strrchr(text, ':');
	int length = colon ? colon - text : 0;
	bool bracketed = length > 2 && text[0] == '[' && text[length - 1] == ']';
	char host[NI_MAXHOST], service[8];
	struct addrinfo *found;
	uint64_t port = 0;

	snprintf(host, sizeof(host), "%.*s", length - 2 * bracketed, text + bracketed);
	if (!*host || !strcasecmp(host, "localhost"))
		snprintf(host, sizeof(host), "127.0.0.1");

	int status = units_parse_number(colon ? colon + 1 : text, 0, UINT16_MAX, &port, NULL);

	snprintf(service, sizeof(service), "%u", (uint16_t)port);
	if (status || (!bracketed && strchr(host, ':')) ||
	    getaddrinfo(host, service, &hints, &found))
		return error_set(
			error, -EINVAL,
			"'%s' is not an address to listen on, such as 8080, 192.0.2.1:8080 or [::1]:8080",
			text);
	memset(address, 0, sizeof(*address));
	memcpy(address, found->ai_addr, found->ai_addrlen);
	freeaddrinfo(found);
	return 0;
}

int listener_open(struct sockaddr_storage *address, struct error *error)
{
	struct sockaddr *generic = (struct sockaddr *)address;
	socklen_t length = length_of(generic);
	int fd = socket(address->ss_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	if (fd >= 0 && !setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int)) &&
	    !bind(fd, generic, length) && !listen(fd, SOMAXCONN) &&
	    !getsockname(fd, generic, &length))
		return fd;

	int cause = errno;

	if (fd >= 0)
		close(fd);
	return error_set(error, -cause, "cannot listen on %s: %s", listener_format(generic).text,
			 strerror(cause));
}

bool listener_is_loopback(const struct sockaddr_storage *address)
{
	if (address->ss_family == AF_INET6)
		return IN6_IS_ADDR_LOOPBACK(&((const struct sockaddr_in6 *)address)->sin6_addr);
	return ntohl(((const struct sockaddr_in *)address)->sin_addr.s_addr) >> 24 ==
	       IN_LOOPBACKNET;
}

struct listener_text listener_format(const struct sockaddr *address)
{
	char host[64] = "?", port[8] = "?";
	struct listener_text result;
	bool ipv6 = address->sa_family == AF_INET6;

	getnameinfo(address, length_of(address), host, sizeof(host), port, sizeof(port),
		    NI_NUMERICHOST | NI_NUMERICSERV);
	snprintf(result.text, sizeof(result.text), "%s%s%s:%s", ipv6 ? "[" : "", host,
		 ipv6 ? "]" : "", port);
	return result;
}
