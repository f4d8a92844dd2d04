function __wakurouter_answer
    set -l words (commandline -opc)
    set -l word (commandline -ct)
    set -l program (string replace -r '^~' $HOME -- $words[1])
    set -e words[1]
    $program __complete $words "$word" 2>/dev/null
end

complete -c wakurouter -f -a '(__wakurouter_answer | string match -v :file)'
complete -c wakurouter -F -n '__wakurouter_answer | string match -q :file'
