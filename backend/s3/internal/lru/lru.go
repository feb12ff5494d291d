// Package lru keeps the values that were last used, of those that never change.
package lru

import (
	"container/list"
	"sync"
)

// Cache is safe for concurrent use.
type Cache[K comparable, V any] struct {
	budget int64
	cost   func(V) int64

	mu    sync.Mutex
	items map[K]*item[K, V]
	order list.List // of those that are loaded, the last used first
	spent int64
}

type item[K comparable, V any] struct {
	key    K
	place  *list.Element
	loaded chan struct{}
	value  V
	err    error
}

// New returns a Cache whose values together cost at most budget, unless it has only one.
func New[K comparable, V any](budget int64, cost func(V) int64) *Cache[K, V] {
	return &Cache[K, V]{budget: budget, cost: cost, items: map[K]*item[K, V]{}}
}

// Get calls load for a value that it lacks. Callers that wait together share one call.
// An error is neither kept nor shared.
func (c *Cache[K, V]) Get(key K, load func() (V, error)) (V, error) {
	c.mu.Lock()
	it, found := c.items[key]
	if !found {
		it = &item[K, V]{key: key, loaded: make(chan struct{})}
		c.items[key] = it
	} else if it.place != nil {
		c.order.MoveToFront(it.place)
	}
	c.mu.Unlock()
	if !found {
		it.value, it.err = load()
		c.settle(it)
	}
	if <-it.loaded; found && it.err != nil { // the other caller may merely have given up
		return load()
	}
	return it.value, it.err
}

func (c *Cache[K, V]) settle(it *item[K, V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer close(it.loaded)
	if it.err != nil {
		delete(c.items, it.key)
		return
	}
	it.place = c.order.PushFront(it)
	for c.spent += c.cost(it.value); c.spent > c.budget && c.order.Len() > 1; {
		oldest := c.order.Remove(c.order.Back()).(*item[K, V])
		c.spent -= c.cost(oldest.value)
		delete(c.items, oldest.key)
	}
}
