#include "capture/query/reader_pool.h"

#include <string.h>

int reader_pool_borrow(struct reader_pool *pool, struct pooled_reader *pooled, struct error *error)
{
	*pooled = (struct pooled_reader){ 0 };
	pthread_mutex_lock(&pool->lock);
	if (pool->idle_count)
		*pooled = pool->idle[--pool->idle_count];
	pthread_mutex_unlock(&pool->lock);
	if (pooled->reader)
		return 0;
	if (pool->writer)
		return streamfs_reader_attach(archive_writer_volume(pool->writer), &pooled->reader,
					      error);
	return streamfs_reader_open(&pool->location, &pooled->reader, error);
}

void reader_pool_return(struct reader_pool *pool, struct pooled_reader *pooled, bool reusable)
{
	if (!pooled->reader)
		return;
	pthread_mutex_lock(&pool->lock);
	reusable &= pool->idle_count < IDLE_READERS;
	if (reusable)
		pool->idle[pool->idle_count++] =
			(struct pooled_reader){ pooled->reader,
						streamfs_reader_traffic(pooled->reader) };
	pthread_mutex_unlock(&pool->lock);
	if (!reusable)
		streamfs_reader_close(pooled->reader);
	pooled->reader = NULL;
}

int reader_pool_open(struct reader_pool *pool, struct error *error)
{
	struct pooled_reader first;
	struct streamfs_info info;
	int result;

	pthread_mutex_init(&pool->lock, NULL);
	result = reader_pool_borrow(pool, &first, error);
	if (result)
		return result;
	streamfs_reader_info(first.reader, &info);
	memcpy(pool->uuid, info.uuid, sizeof(pool->uuid));
	/* What opening has read is charged to the first query. */
	pool->idle[pool->idle_count++] = first;
	return 0;
}

void reader_pool_close(struct reader_pool *pool)
{
	while (pool->idle_count)
		streamfs_reader_close(pool->idle[--pool->idle_count].reader);
	pthread_mutex_destroy(&pool->lock);
}
