"""What a user describes, frozen and validated: queues, systems and goals."""
