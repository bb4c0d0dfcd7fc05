// go-redis on both ports. drive.py describes what such a program does and prints.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

const pause = 100 * time.Millisecond

func step(client redis.Cmdable, key, text string) (bool, error) {
	ctx, hash := context.Background(), key+":hash"
	if err := client.Set(ctx, key, text, time.Hour).Err(); err != nil {
		return false, err
	}
	var value, field *redis.StringCmd
	_, err := client.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		pipe.HSet(ctx, hash, "field", text)
		value, field = pipe.Get(ctx, key), pipe.HGet(ctx, hash, "field")
		return nil
	})
	if err != nil && err != redis.Nil {
		return false, err
	}
	return value.Val() == text && field.Val() == text, nil
}

func repeat(name string, client redis.Cmdable) {
	for number := 0; ; number++ {
		key, text := fmt.Sprintf("%s:%d", name, number), fmt.Sprintf("value-%d", number)
		switch right, err := step(client, key, text); {
		case err != nil:
			fmt.Printf("%s error %q\n", name, err)
		case right:
			fmt.Println(name, "ok", key, text)
		default:
			fmt.Println(name, "wrong", key)
		}
		time.Sleep(pause)
	}
}

func main() {
	plain, cluster := "127.0.0.1:"+os.Args[1], "127.0.0.1:"+os.Args[2]
	go repeat("go-redis", redis.NewClient(&redis.Options{Addr: plain}))
	go repeat("go-redis-cluster", redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{cluster}}))
	if _, err := io.Copy(io.Discard, os.Stdin); err != nil {
		log.Fatal(err)
	}
}
