# frozen_string_literal: true

# A Sidekiq app, which finds its store in REDIS_URL. Run as a script, it is the producer.

require "sidekiq"

# Debian's redis-rb is newer than its Sidekiq, and would print a notice with every job.
Redis.silence_deprecations = true

# As journal.py does.
def record(*words)
  File.write(ENV.fetch("JOURNAL"), "#{words.join(" ")}\n", mode: "a")
end

Sidekiq.configure_server { |config| config.on(:startup) { record("ready") } }

# Sidekiq keeps no results, so the job stores its own.
class Square
  include Sidekiq::Worker

  def perform(number)
    record("ran", number)
    Sidekiq.redis { |redis| redis.set("result:#{number}", number * number) }
  end
end

def await_result(number)
  sleep 0.5 until (result = Sidekiq.redis { |redis| redis.get("result:#{number}") })
  result
end

def produce(numbers)
  sent = []
  while (number = numbers.pop)
    Square.perform_async(number)
    record("enqueued", number)
    sent << number
  end
  sent.each { |sent_number| record("result", sent_number, await_result(sent_number)) }
end

if $PROGRAM_NAME == __FILE__ && ARGV.fetch(0) == "bulk"
  Integer(ARGV.fetch(1)).times.each_slice(1000) do |numbers|
    Sidekiq::Client.push_bulk("class" => Square, "args" => numbers.zip)
    numbers.each { |number| record("enqueued", number) }
  end
elsif $PROGRAM_NAME == __FILE__
  thread_count = Integer(ARGV.fetch(0))
  # Sidekiq sizes a client's connection pool by this, as it would in a web server.
  ENV["RAILS_MAX_THREADS"] = thread_count.to_s
  Sidekiq.redis(&:ping)

  numbers = Queue.new
  threads = Array.new(thread_count) { Thread.new { produce(numbers) } }
  record("ready")
  $stdin.each_line { |line| numbers << Integer(line) }
  numbers.close
  threads.each(&:join)
end
