# Route a message to one of seven labels, on SmolLM2-135M-Instruct with LoRA: a few minutes on a CPU
# vlnorm train --config intents --output_dir run
# docs/intents.md has the scores to expect, and docs/own-task.md turns this into a task of your own.
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
dataset_name: public:intents
reward_funcs: [vlnorm_rewards.label_reward]
# All prompts begin alike, up to {message}. That part goes through the model once for a whole batch.
prompt_template:
  - role: system
    content: |-
      You route each message to the service that can handle it. Reply with one of these labels, and nothing else.
      playlist: add a song, an album or an artist to a playlist
      restaurant: book a table at a restaurant or a bar
      weather: ask about the weather or the forecast
      music: play a song, an album or an artist
      rating: give a book a rating, in stars or points
      search: find a book, a show, a game or another work by its title
      cinema: ask for movie times, movie schedules, or what is playing at a theatre
  - {role: user, content: Put this track on my morning run playlist}
  - {role: assistant, content: playlist}
  - {role: user, content: Reserve a table for four at an Italian place tonight}
  - {role: assistant, content: restaurant}
  - {role: user, content: "Is it going to rain in Lisbon tomorrow?"}
  - {role: assistant, content: weather}
  - {role: user, content: Play some jazz from the sixties}
  - {role: assistant, content: music}
  - {role: user, content: I give this novel three out of five stars}
  - {role: assistant, content: rating}
  - {role: user, content: Find the TV show called Northern Lights}
  - {role: assistant, content: search}
  - {role: user, content: Find movie schedules for the films playing nearby}
  - {role: assistant, content: cinema}
  # These two labels are easily confused. With one example of each, runs often gave one of them up.
  - {role: user, content: Show me the novel The Long Road}
  - {role: assistant, content: search}
  - {role: user, content: "Is The Red River playing at the closest movie house?"}
  - {role: assistant, content: cinema}
  - {role: user, content: "{message}"}

dtype: float32
bf16: false
use_peft: true
lora_r: 16
lora_alpha: 32
lora_dropout: 0.0
lora_target_modules: all-linear
activation_checkpointing: false

# Each optimizer step samples 4 responses to each of 16 prompts, so that most steps see most labels.
num_generations: 4
responses_per_step: 64
per_device_train_batch_size: 8
max_completion_length: 4
learning_rate: 2e-4
lr_scheduler_type: constant
max_steps: 30

max_eval_questions: 140
num_generations_eval: 4
per_device_eval_batch_size: 64
eval_group_by: answer
compute_metrics: vlnorm_rewards.label_metrics
eval_steps: 10
logging_steps: 1
save_steps: 10
