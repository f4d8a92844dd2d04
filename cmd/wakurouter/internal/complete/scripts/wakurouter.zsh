#compdef wakurouter

_wakurouter() {
	local answer
	local -a candidates
	answer=$(${~words[1]} __complete "${(@)words[2,CURRENT]}" 2>/dev/null)
	if [[ $answer == :file ]]; then
		compset -P '--[^=]#='
		_files
	elif [[ -n $answer ]]; then
		candidates=("${(@f)answer}")
		candidates=("${(@)candidates%$'\t'}")
		candidates=("${(@)candidates/$'\t'/:}")
		_describe wakurouter candidates
	fi
}

# This file may be sourced, or be _wakurouter in a directory of $fpath.
if [[ $funcstack[1] == _wakurouter ]]; then
	_wakurouter
else
	compdef _wakurouter wakurouter
fi
